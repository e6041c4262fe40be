"""Nested Monte Carlo (Iftimie et al., 2000)."""

from drivers.mc.driver import Mc

__all__ = ["Mc"]
