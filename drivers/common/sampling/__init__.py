"""Random streams, Monte Carlo moves, and draws from ensembles."""
