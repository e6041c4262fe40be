"""Interpolating moving least squares (Guo et al., 2004): the surface, and its engine."""
