"""Run folders: starting, resuming, saving and reading runs."""
