"""Model potentials in natural units: the same function of every coordinate."""

from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.system import System
from farm.engines.base import CompiledEngine
from farm.inputs.settings import Number, Positive
from farm.kernels.potential import Potential


def _polynomial(
    x: Any, atoms: int, dimensions: int, parameters: Any, gradient: Any, wanted: int
) -> float:
    constant, quadratic, quartic = parameters[0], parameters[1], parameters[2]
    energy = 0.0
    for i in range(atoms * dimensions):
        square = x[i] * x[i]
        energy += constant + square * (quadratic + square * quartic)
        gradient[i] = x[i] * (2 * quadratic + 4 * quartic * square)
    return energy


def _eckart(
    x: Any, atoms: int, dimensions: int, parameters: Any, gradient: Any, wanted: int
) -> float:
    rise, hump, width = parameters[0], parameters[1], parameters[2]
    energy = 0.0
    for i in range(atoms * dimensions):
        step = np.tanh(x[i] / width)
        energy += rise * (1 + step) / 2 + hump * (1 - step * step)
        gradient[i] = (rise / 2 - 2 * hump * step) * (1 - step * step) / width
    return energy


class Eckart(CompiledEngine):
    """The barrier V = a / (1 + exp(-2x / width)) + b / cosh^2(x / width), in natural units."""

    for_models = True
    for_molecules = False

    a: Number = 0.0
    """The energy of the products, above that of the reactants."""
    b: Positive = 1.0
    """The height of the barrier, if a is 0."""
    width: Positive = 1.0
    """The distance over which the barrier falls to 42% of its height, if a is 0."""

    def potential(self, system: System) -> Potential:
        return Potential.of(_eckart, [self.a, self.b, self.width])


class SeparableModel(CompiledEngine):
    """A sum over coordinates of one even quartic, whose quantum levels are easily found."""

    for_models = True
    for_molecules = False

    def coefficients(self) -> list[float]:
        """Of 1, x^2 and x^4."""
        raise NotImplementedError

    def curve(self, x: Floats) -> Floats:
        """The potential along one coordinate."""
        return np.asarray(np.polynomial.polynomial.polyval(x**2, self.coefficients()))

    def potential(self, system: System) -> Potential:
        return Potential.of(_polynomial, self.coefficients())


class HarmonicWell(SeparableModel):
    """V = k x^2 / 2, in natural units."""

    k: Positive = 1.0
    """The force constant."""

    def coefficients(self) -> list[float]:
        return [0.0, self.k / 2, 0.0]


class DoubleWell(SeparableModel):
    """V = depth (x^2 - minimum^2)^2 / minimum^4, in natural units."""

    depth: Positive = 2.0
    """The height of the barrier."""
    minimum: Positive = 0.5
    """The distance from the barrier to each minimum."""

    def coefficients(self) -> list[float]:
        return [self.depth, -2 * self.depth / self.minimum**2, self.depth / self.minimum**4]
