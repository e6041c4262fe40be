"""Fitting an IMLS surface and choosing its points, for the `imls` driver and for guides."""
