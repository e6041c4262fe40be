"""Readers of what users write: job files, geometries and expressions."""
