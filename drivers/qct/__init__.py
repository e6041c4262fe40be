"""Quasiclassical trajectories, with the zero-point constraint of Czako et al. (2010), and rates."""

from drivers.qct.driver import Qct

__all__ = ["Qct"]
