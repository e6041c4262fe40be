"""Energies and gradients of every frame of a file."""

from drivers.evaluate.driver import Evaluate

__all__ = ["Evaluate"]
