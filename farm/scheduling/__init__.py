"""From the requests of walkers to the tasks of workers, through the cache."""
