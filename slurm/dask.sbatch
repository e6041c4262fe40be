#!/bin/bash
# A job on a private Dask cluster inside one allocation. Each task is a worker, and the job goes
# on when one of them dies, or its node.
#   sbatch --ntasks=16 --time=4:00:00 dask.sbatch JOB.toml --out RUN
# For a time limit under ten minutes, shorten the warning: --signal=B:USR1@10
#SBATCH --job-name=pesfarm
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --time=1:00:00
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --no-kill

# --- settings: load modules and activate your environment here
pesfarm=(pesfarm)
max_requeues=20
# --- end of settings

export SLURM_EXPORT_ENV=ALL

# The coordinator runs here, and starts the workers with srun.
exec "${pesfarm[@]}" run --backend dask --set farm.dask_workers=srun --workers "$SLURM_NTASKS" \
    --set "farm.threads=${SLURM_CPUS_PER_TASK:-1}" --requeue "$max_requeues" "$@"
