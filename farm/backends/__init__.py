"""Backends carry chunks of tasks to supervised engine processes, and know nothing else."""
