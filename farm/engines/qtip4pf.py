"""The flexible water model q-TIP4P/F (Habershon, Markland and Manolopoulos, 2009)."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from farm.basics.arrays import Floats, Integers
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.cell import nearest_among, volume
from farm.chemistry.images import link, pairs_within
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL
from farm.engines.base import CompiledEngine
from farm.engines.ewald import Ewald, coulomb
from farm.kernels.compiled import kernel
from farm.kernels.packing import floats_in, integers_in, packed, places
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
CUTOFF = 9 * ANGSTROM  # of the Lennard-Jones energy in a cell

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
    for hydrogen, bond, other, length in ((first, u, v, r), (second, v, u, s)):
        stretch, derivative = _stretch(length)
        along = (derivative - by_cosine * cosine / length) / length
        vector = mix(along, bond, by_cosine / (r * s), other)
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
    energy, derivative = _lennard_jones(dot(apart, apart))
    add_to(gradient, one[0], derivative, apart)
    add_to(gradient, two[0], -derivative, apart)
    charges = (-2 * CHARGE_H, CHARGE_H, CHARGE_H)
    for i in range(3):
        for j in range(3):
            apart = difference(_site(x, one, i), _site(x, two, j))
            inverse_square = 1 / dot(apart, apart)
            pair = charges[i] * charges[j] * math.sqrt(inverse_square)
            _add_site_gradient(gradient, one, i, -pair * inverse_square, apart)
            _add_site_gradient(gradient, two, j, pair * inverse_square, apart)
            energy += pair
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


class _Liquid(NamedTuple):
    """What the parameters of a periodic system hold."""

    order: Any
    lattice: Any
    numbers: Any  # the Lennard-Jones cut-off and its correction, and Ewald's cut-off and alpha
    screening: Any
    basis: Any
    lines: Any
    factors: Any


_AT = places(_Liquid)


@kernel
def _lennard_jones(square: float) -> tuple[float, float]:
    """The energy of two oxygens at this squared distance, and its derivative over the distance."""
    sixth = (SIGMA * SIGMA / square) ** 3
    return 4 * EPSILON * sixth * (sixth - 1), 24 * EPSILON * sixth * (1 - 2 * sixth) / square


def _beyond_cutoff(waters: int, size: float, cutoff: float) -> float:
    """What shifting the Lennard-Jones energy to zero at the cut-off leaves out of a uniform liquid
    of this volume.
    """
    sixth = (SIGMA / cutoff) ** 6
    pairs = 2 * math.pi * waters**2 / size * cutoff**3
    return pairs * 4 * EPSILON * (sixth**2 * (1 / 9 + 1 / 3) - sixth * (1 / 3 + 1 / 3))


@kernel
def _in_a_cell(p: Floats, x: Floats, gradient: Floats) -> float:
    """Each molecule is made whole and measured from its oxygen, in the order O, H, H."""
    order = integers_in(p, _AT.order)
    lattice = floats_in(p, _AT.lattice).reshape(6, 3)
    numbers = floats_in(p, _AT.numbers)
    lines = integers_in(p, _AT.lines).reshape(-1, 2)
    cutoff = numbers[0]
    energy = numbers[1]
    ewald = Ewald(
        numbers[2],
        numbers[3],
        floats_in(p, _AT.screening),
        floats_in(p, _AT.basis).reshape(3, 3),
        lines,
        floats_in(p, _AT.factors).reshape(len(lines), -1, 2),
    )
    oxygens = np.zeros((len(x) // 3, 3))
    charges = np.full(len(x), CHARGE_H)
    longest = 0.0
    whole, sites = np.zeros(x.shape), np.zeros(x.shape)
    by_atom, by_site = np.zeros(x.shape), np.zeros(x.shape)
    for first in range(0, len(x), 3):
        add_to(oxygens, first // 3, 1.0, row(x, order[first]))
        for atom in first + 1, first + 2:
            bond = link(lattice, x, order[first], order[atom])
            add_to(whole, atom, 1.0, bond)
            longest = max(longest, math.sqrt(dot(bond, bond)))
        water = (first, first + 1, first + 2)
        charges[first] = -2 * CHARGE_H
        energy += _monomer(whole, water, by_atom)
        for site in range(3):
            add_to(sites, first + site, 1.0, _site(whole, water, site))
    if not (math.isfinite(energy) and longest < CUTOFF):  # the dynamics has blown up
        return math.nan
    pairs, vectors = near = pairs_within(lattice, oxygens, max(cutoff, ewald.cutoff + 2 * longest))
    energy += coulomb(ewald, oxygens, sites, charges, near, by_site)
    at_cutoff = _lennard_jones(cutoff * cutoff)[0]
    for pair in range(len(pairs)):
        square = dot(row(vectors, pair), row(vectors, pair))
        if square < cutoff * cutoff:
            value, derivative = _lennard_jones(square)
            energy += value - at_cutoff
            add_to(by_atom, 3 * pairs[pair, 1], derivative, row(vectors, pair))
            add_to(by_atom, 3 * pairs[pair, 0], -derivative, row(vectors, pair))
    for site in range(len(x)):
        first = site - site % 3
        _add_site_gradient(
            by_atom, (first, first + 1, first + 2), site % 3, 1.0, row(by_site, site)
        )
    for atom in range(len(x)):
        add_to(gradient, order[atom], 1.0, row(by_atom, atom))
    return float(energy)


def _liquid(positions: Any, atoms: int, dimensions: int, p: Any, out: Any, wanted: int) -> float:
    gradient = carray(out, (atoms, 3))
    gradient[:] = 0.0
    return _in_a_cell(carray(p, int(p[0])), carray(positions, (atoms, 3)), gradient)


def _nearest_oxygens(system: System, hydrogens: Integers, oxygens: Integers) -> Integers:
    """For each hydrogen, the index of one among the oxygens."""
    if system.cell is None:
        apart = system.positions[hydrogens, None] - system.positions[oxygens]
        return np.asarray(np.linalg.norm(apart, axis=-1).argmin(axis=1))
    return nearest_among(system.positions[hydrogens], system.positions[oxygens], system.cell, 1)[1][
        :, 0
    ]


def _waters(system: System) -> list[float]:
    """The atoms in the order O, H, H, O, ..., with each hydrogen given to its nearest oxygen."""
    symbols = np.array(system.symbols)
    oxygens, hydrogens = np.flatnonzero(symbols == "O"), np.flatnonzero(symbols == "H")
    if len(symbols) != 3 * len(oxygens) or len(hydrogens) != 2 * len(oxygens):
        raise InputError("engine: qtip4pf treats water molecules only")
    if system.charge or system.multiplicity != 1:
        raise InputError("engine: qtip4pf treats neutral singlets only")
    owner = _nearest_oxygens(system, hydrogens, oxygens)
    order: list[float] = []
    for index, oxygen in enumerate(oxygens):
        bonded = hydrogens[owner == index]
        if len(bonded) != 2:
            raise InputError(
                f"engine: qtip4pf needs whole waters, but the oxygen that is atom {oxygen + 1} is "
                f"the nearest one to {len(bonded)} hydrogens"
            )
        order += [int(oxygen), *bonded.tolist()]
    return order


class QTip4pF(CompiledEngine):
    """The q-TIP4P/F model, compiled, for any number of waters in any order of atoms.

    In a cell, the charges are summed by Ewald's method.
    """

    for_cells = True
    reads_geometry = True
    citations = cite("habershon2009")

    def check(self, system: System) -> None:
        super().check(system)
        _waters(system)

    def potential(self, system: System) -> Potential:
        order = _waters(system)
        if system.cell is None:
            return Potential.of(_cluster, order)
        ewald = Ewald.of(system.lattice, len(order))
        size = volume(system.cell)
        numbers = CUTOFF, _beyond_cutoff(len(order) // 3, size, CUTOFF), *ewald[:2]
        parts = _Liquid(np.array(order, dtype=int), system.lattice, numbers, *ewald[2:])
        return Potential.of(_liquid, packed(*parts))
