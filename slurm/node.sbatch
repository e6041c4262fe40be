#!/bin/bash
# A job in one task, with no MPI: local workers, a compiled engine, or the coordinator of
# elastic Dask workers.
#   sbatch --cpus-per-task=16 --time=4:00:00 node.sbatch JOB.toml --out RUN
# For a time limit under ten minutes, shorten the warning: --signal=B:USR1@10
#SBATCH --job-name=pesfarm
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --time=1:00:00
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
#SBATCH --requeue

# --- settings: load modules and activate your environment here
pesfarm=(pesfarm)
max_requeues=20
# --- end of settings

export SLURM_EXPORT_ENV=ALL
exec "${pesfarm[@]}" run --requeue "$max_requeues" "$@"
