"""`python -m farm` is the `pesfarm` command."""

from farm.cli import main

main()
