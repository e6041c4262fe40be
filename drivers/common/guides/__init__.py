"""Fitting a guide to the engine."""
