"""Compiled test engines whose averages quadrature can give."""

import math

import numpy as np
from numba import carray

from drivers.common.structure.coordinates import dihedral, distance
from farm.engines.base import CompiledEngine
from farm.kernels.potential import Potential


def _energy(positions, atoms, dimensions, p, gradient, wanted):
    x, energy = carray(positions, (atoms, 3)), 0.0
    for i in range(3):
        energy += p[0] * (distance(x, i, i + 1) - p[1 + i]) ** 2
    for i in range(2):
        u, v = x[i] - x[i + 1], x[i + 2] - x[i + 1]
        energy += p[4] * ((u * v).sum() / math.sqrt((u * u).sum() * (v * v).sum()) + 0.3) ** 2
    energy += p[5] * math.cos(dihedral(np.empty((0, 3)), x, 0, 1, 2, 3))
    return energy + p[6] * (distance(x, 0, 4) - p[7]) ** 2


class ChainAndAtom(CompiledEngine):
    """A chain of four atoms with a fifth on a spring from its end, in independent coordinates."""

    name: str = "chain"
    torsion: float = 1e-3
    spring: float = 4e-4
    length: float = 7.0

    def potential(self, system):
        stiff = [0.05, 1.8, 2.7, 1.8, 0.02]
        return Potential.of(_energy, np.array([*stiff, self.torsion, self.spring, self.length]))


CHAIN_XYZ = "5\n\nH .95 0 -.2\nO 0 0 0\nO 0 0 1.45\nH -.4 .9 1.6\nHe 4.5 0 -.2\n"


def _dragged(positions, atoms, dimensions, p, out, wanted):
    x, gradient = carray(positions, 2), carray(out, 2)
    well, lag = 4 * x[0] ** 2 - 1, x[1] - x[0]
    gradient[0], gradient[1] = 16 * p[0] * x[0] * well - p[1] * lag, p[1] * lag
    return p[0] * well**2 + p[1] * lag**2 / 2


class Dragged(CompiledEngine):
    """A particle in a double well, which drags a second one on a spring, and so often recrosses."""

    for_models = True
    name: str = "dragged"
    depth: float = 6.0
    spring: float = 100.0

    def potential(self, system):
        return Potential.of(_dragged, np.array([self.depth, self.spring]))
