"""Rates from samples: windows, dividing surfaces, and the reactive flux through them."""
