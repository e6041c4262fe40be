"""The flexible water model q-TIP4P/F (Habershon, Markland and Manolopoulos, 2009)."""

import math
from typing import Any

import numpy as np
from numba import carray

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL
from farm.engines.base import CompiledEngine
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential
from farm.kernels.vectors import Vector, add_to, difference, dot, mix, row

DEPTH = 116.09 * KCAL_PER_MOL
STEEPNESS = 2.287 / ANGSTROM
BOND = 0.9419 * ANGSTROM
BEND = 87.85 * KCAL_PER_MOL
ANGLE = math.radians(107.4)
EPSILON = 0.1852 * KCAL_PER_MOL
SIGMA = 3.1589 * ANGSTROM
CHARGE_H = 0.5564
GAMMA = 0.73612

Water = tuple[int, int, int]  # the atoms O, H and H


@kernel
def _stretch(length: float) -> tuple[float, float]:
    y = STEEPNESS * (length - BOND)
    energy = DEPTH * y * y * (1 - y + 7 / 12 * y * y)
    return energy, DEPTH * STEEPNESS * y * (2 - 3 * y + 7 / 3 * y * y)


@kernel
def _monomer(x: Floats, water: Water, gradient: Floats) -> float:
    oxygen, first, second = water
    u, v = difference(row(x, first), row(x, oxygen)), difference(row(x, second), row(x, oxygen))
    r, s = math.sqrt(dot(u, u)), math.sqrt(dot(v, v))
    cosine = min(1.0, max(-1.0, dot(u, v) / (r * s)))
    bent = math.acos(cosine) - ANGLE
    by_cosine = -BEND * bent / math.sqrt(max(1 - cosine * cosine, 1e-24))
    energy = BEND * bent * bent / 2
    for hydrogen, own, other, length in ((first, u, v, r), (second, v, u, s)):
        stretch, derivative = _stretch(length)
        along = (derivative - by_cosine * cosine / length) / length
        vector = mix(along, own, by_cosine / (r * s), other)
        add_to(gradient, hydrogen, 1.0, vector)
        add_to(gradient, oxygen, -1.0, vector)
        energy += stretch
    return energy


@kernel
def _site(x: Floats, water: Water, site: int) -> Vector:
    """The position of a charge: site 0 is M, and sites 1 and 2 are the hydrogens."""
    if site:
        return row(x, water[site])
    hydrogens = mix(0.5, row(x, water[1]), 0.5, row(x, water[2]))
    return mix(GAMMA, row(x, water[0]), 1 - GAMMA, hydrogens)


@kernel
def _add_site_gradient(
    gradient: Floats, water: Water, site: int, factor: float, vector: Vector
) -> None:
    if site:
        add_to(gradient, water[site], factor, vector)
    else:
        add_to(gradient, water[0], factor * GAMMA, vector)
        add_to(gradient, water[1], factor * (1 - GAMMA) / 2, vector)
        add_to(gradient, water[2], factor * (1 - GAMMA) / 2, vector)


@kernel
def _pair(x: Floats, one: Water, two: Water, gradient: Floats) -> float:
    apart = difference(row(x, one[0]), row(x, two[0]))
    square = dot(apart, apart)
    sixth = (SIGMA * SIGMA / square) ** 3
    energy = 4 * EPSILON * sixth * (sixth - 1)
    derivative = 24 * EPSILON * sixth * (1 - 2 * sixth) / square
    add_to(gradient, one[0], derivative, apart)
    add_to(gradient, two[0], -derivative, apart)
    charges = (-2 * CHARGE_H, CHARGE_H, CHARGE_H)
    for i in range(3):
        for j in range(3):
            apart = difference(_site(x, one, i), _site(x, two, j))
            inverse_square = 1 / dot(apart, apart)
            coulomb = charges[i] * charges[j] * math.sqrt(inverse_square)
            _add_site_gradient(gradient, one, i, -coulomb * inverse_square, apart)
            _add_site_gradient(gradient, two, j, coulomb * inverse_square, apart)
            energy += coulomb
    return energy


def _cluster(
    positions: Any, atoms: int, dimensions: int, order: Any, out: Any, wanted: int
) -> float:
    x, gradient = carray(positions, (atoms, 3)), carray(out, (atoms, 3))
    gradient[:] = 0.0
    energy = 0.0
    for i in range(0, atoms, 3):
        one = int(order[i]), int(order[i + 1]), int(order[i + 2])
        energy += _monomer(x, one, gradient)
        for j in range(0, i, 3):
            energy += _pair(x, one, (int(order[j]), int(order[j + 1]), int(order[j + 2])), gradient)
    return energy


def _waters(system: System) -> list[float]:
    """The atoms in the order O, H, H, O, ..., with each hydrogen given to its nearest oxygen."""
    symbols = np.array(system.symbols)
    oxygens, hydrogens = np.flatnonzero(symbols == "O"), np.flatnonzero(symbols == "H")
    if len(symbols) != 3 * len(oxygens) or len(hydrogens) != 2 * len(oxygens):
        raise InputError("engine: qtip4pf treats water molecules only")
    if system.charge or system.multiplicity != 1:
        raise InputError("engine: qtip4pf treats neutral singlets only")
    apart = system.positions[hydrogens, None] - system.positions[oxygens]
    owner = np.linalg.norm(apart, axis=-1).argmin(axis=1)
    order: list[float] = []
    for index, oxygen in enumerate(oxygens):
        own = hydrogens[owner == index]
        if len(own) != 2:
            raise InputError(
                f"engine: qtip4pf needs whole waters, but the oxygen that is atom {oxygen + 1} is "
                f"the nearest one to {len(own)} hydrogens"
            )
        order += [int(oxygen), *own.tolist()]
    return order


class QTip4pF(CompiledEngine):
    """The q-TIP4P/F model, compiled, for any number of waters in any order of atoms."""

    reads_geometry = True
    citations = (
        "S. Habershon, T. E. Markland and D. E. Manolopoulos, J. Chem. Phys. 131, 024501 (2009): "
        "q-TIP4P/F.",
    )

    def check(self, system: System) -> None:
        super().check(system)
        _waters(system)

    def potential(self, system: System) -> Potential:
        return Potential.of(_cluster, _waters(system))
