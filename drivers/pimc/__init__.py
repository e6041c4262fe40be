"""Staging path-integral Monte Carlo."""

from drivers.pimc.driver import Pimc

__all__ = ["Pimc"]
