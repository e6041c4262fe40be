"""Minima, frequencies and rigid-rotor harmonic isotope free energies."""

from drivers.harmonic.driver import Harmonic

__all__ = ["Harmonic"]
