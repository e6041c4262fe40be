"""Job files for `pesfarm init`. The first line of each is its description."""
