"""The whole force field: sites, pair potentials, and the sum of all parts."""

import math
from typing import Any

import numpy as np
from numba import carray

from farm.arrays import Floats, Integers
from farm.compiled import kernel
from farm.engines.forcefield.charges import electrostatic_energy
from farm.engines.forcefield.valence import valence_energy
from farm.packing import borrow, floats_in, integers_in
from farm.vectors import add_to, cross, difference, dot, mix, row

SPLINES = 10  # cubic B-splines in each pair potential
FIRST_KNOT, KNOT_STEP = 1.4, 1.0  # bohr
TABLE = SPLINES + 4  # padded with zeros, so that a potential ends smoothly


@kernel
def _place_sites(x: Floats, frames: Integers, weights: Floats, sites: Floats) -> None:
    """A site lies at its atom, plus a u + b v + c u x v for the vectors to two other atoms."""
    for i in range(len(sites)):
        centre = row(x, frames[3 * i])
        add_to(sites, i, 1.0, centre)
        if frames[3 * i + 1] >= 0:
            u = difference(row(x, frames[3 * i + 1]), centre)
            v = difference(row(x, frames[3 * i + 2]), centre)
            add_to(sites, i, 1.0, mix(weights[3 * i], u, weights[3 * i + 1], v))
            add_to(sites, i, weights[3 * i + 2], cross(u, v))


@kernel
def _pull_atoms(x: Floats, frames: Integers, weights: Floats, pulls: Floats, out: Floats) -> None:
    for i in range(len(pulls)):
        atom, first, second, pull = (
            frames[3 * i],
            frames[3 * i + 1],
            frames[3 * i + 2],
            row(pulls, i),
        )
        add_to(out, atom, 1.0, pull)
        if first >= 0:
            u, v = difference(row(x, first), row(x, atom)), difference(row(x, second), row(x, atom))
            on_first = mix(weights[3 * i], pull, weights[3 * i + 2], cross(v, pull))
            on_second = mix(weights[3 * i + 1], pull, weights[3 * i + 2], cross(pull, u))
            add_to(out, first, 1.0, on_first)
            add_to(out, second, 1.0, on_second)
            add_to(out, atom, -1.0, mix(1.0, on_first, 1.0, on_second))


@kernel
def _pair_energy(
    sites: Floats, pairs: Integers, wells: Floats, tables: Floats, pulls: Floats, wanted: bool
) -> float:
    """Lennard-Jones, plus a spline that takes up what that and the charges miss."""
    energy = 0.0
    for n in range(len(pairs) // 3):
        i, j = pairs[3 * n], pairs[3 * n + 1]
        apart = difference(row(sites, i), row(sites, j))
        square = dot(apart, apart)
        r, slope = math.sqrt(square), 0.0
        if wells[2 * n + 1]:
            sixth = (wells[2 * n] ** 2 / square) ** 3
            energy += 4 * wells[2 * n + 1] * sixth * (sixth - 1)
            slope = 24 * wells[2 * n + 1] * sixth * (1 - 2 * sixth) / r if wanted else 0.0
        where = max(0.0, (r - FIRST_KNOT) / KNOT_STEP)
        if pairs[3 * n + 2] >= 0 and where < TABLE - 3:
            at, t = pairs[3 * n + 2] + int(where), where - int(where)
            a, b, c, d = tables[at], tables[at + 1], tables[at + 2], tables[at + 3]
            linear, quadratic, cubic = (c - a) / 2, (a + c) / 2 - b, (d - a) * (1 / 6) + (b - c) / 2
            energy += (a + 4 * b + c) * (1 / 6) + t * (linear + t * (quadratic + t * cubic))
            slope += (linear + t * (2 * quadratic + 3 * t * cubic)) / KNOT_STEP
        if wanted:
            add_to(pulls, i, slope / r, apart)
            add_to(pulls, j, -slope / r, apart)
    return energy


def force_field(
    positions: Any, atoms: int, dimensions: int, parameters: Any, out: Any, wants: int
) -> float:
    """`Model.potential` packs the parameters."""
    x, gradient, wanted = carray(positions, (atoms, 3)), carray(out, (atoms, 3)), wants != 0
    p = carray(parameters, int(parameters[0]))
    links, zeros, frames, totals = (
        integers_in(p, 0),
        floats_in(p, 2),
        integers_in(p, 5),
        floats_in(p, 14),
    )
    n, rows, size = len(frames) // 3, len(links), len(frames) // 3 + len(totals) + 1
    memory = np.zeros(8 * rows + n * (6 + n) + size * size + 2 * (n + len(zeros) + 1))
    at = 8 * rows + n * (6 + n)
    links_space, sites = borrow(memory, 0, (2, rows, 4)), borrow(memory, 8 * rows, (2, n, 3))
    couplings, matrix = borrow(memory, at - n * n, (n, n)), borrow(memory, at, (size, size))
    rest = borrow(memory, at + size * size, 2 * (n + len(zeros) + 1))
    if wanted:
        gradient[:] = 0.0
    valence = links, integers_in(p, 1), zeros, integers_in(p, 3), floats_in(p, 4)
    energy = valence_energy(
        x, *valence, links_space[0], links_space[1], rest[2 * n :], gradient, wanted
    )
    _place_sites(x, frames, floats_in(p, 6), sites[0])
    energy += _pair_energy(
        sites[0], integers_in(p, 7), floats_in(p, 8), floats_in(p, 9), sites[1], wanted
    )
    if len(totals):
        charges = integers_in(p, 10), floats_in(p, 11), floats_in(p, 12), integers_in(p, 13), totals
        space = couplings, matrix, rest[:n], rest[n : 2 * n]
        energy += electrostatic_energy(sites[0], *charges, *space, sites[1], wanted)
    if wanted:
        _pull_atoms(x, frames, floats_in(p, 6), sites[1], gradient)
    return float(energy + 0.0 * memory[0])  # which keeps the memory alive until here
