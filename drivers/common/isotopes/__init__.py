"""Isotope substitutions, and fractionation factors."""
