"""A calculator for each outside program."""
