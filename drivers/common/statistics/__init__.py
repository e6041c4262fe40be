"""Averages and their error bars, from correlated or reweighted samples."""
