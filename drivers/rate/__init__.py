"""Thermal rates with tunnelling, and kinetic isotope effects, from a reactant and a product."""

from drivers.rate.driver import Rate

__all__ = ["Rate"]
