"""SLURM jobs, cost estimates and scaling studies."""
