"""A learned surface from data that the user already has."""

from drivers.fit.driver import Fit

__all__ = ["Fit"]
