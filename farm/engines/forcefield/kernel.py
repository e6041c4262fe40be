"""The whole force field: sites, pair potentials, and the sum of all parts."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from farm.basics.arrays import Floats, Integers
from farm.engines.forcefield.charges import ChargeModel, ChargeSpace, electrostatic_energy
from farm.engines.forcefield.valence import ValenceSpace, ValenceTerms, valence_energy
from farm.kernels.compiled import kernel
from farm.kernels.packing import borrow, floats_in, integers_in, places
from farm.kernels.vectors import add_to, cross, difference, dot, mix, row

SPLINES = 10  # cubic B-splines in each pair potential
FIRST_KNOT, KNOT_STEP = 1.4, 1.0  # bohr
TABLE = SPLINES + 4  # padded with zeros, so that a potential ends smoothly


class ForceFieldParts(NamedTuple):
    """The arrays that are packed into the potential's parameters. `Model` describes them."""

    links: Any
    coordinates: Any
    zeros: Any
    terms: Any
    factors: Any
    frames: Any
    weights: Any
    pairs: Any
    wells: Any
    tables: Any
    near: Any
    electronegativity: Any
    hardness: Any
    starts: Any
    totals: Any


PART = places(ForceFieldParts)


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
def _add_atom_gradients(
    x: Floats, frames: Integers, weights: Floats, by_site: Floats, out: Floats
) -> None:
    """The chain rule from the gradients on the sites to those on the atoms."""
    for i in range(len(by_site)):
        atom = frames[3 * i]
        first = frames[3 * i + 1]
        second = frames[3 * i + 2]
        on_site = row(by_site, i)
        add_to(out, atom, 1.0, on_site)
        if first >= 0:
            u, v = difference(row(x, first), row(x, atom)), difference(row(x, second), row(x, atom))
            on_first = mix(weights[3 * i], on_site, weights[3 * i + 2], cross(v, on_site))
            on_second = mix(weights[3 * i + 1], on_site, weights[3 * i + 2], cross(on_site, u))
            add_to(out, first, 1.0, on_first)
            add_to(out, second, 1.0, on_second)
            add_to(out, atom, -1.0, mix(1.0, on_first, 1.0, on_second))


@kernel
def _pair_energy(
    sites: Floats, pairs: Integers, wells: Floats, tables: Floats, by_site: Floats, wanted: bool
) -> float:
    """Lennard-Jones, plus a spline that takes up what that and the charges miss."""
    energy = 0.0
    for n in range(len(pairs) // 3):
        i = pairs[3 * n]
        j = pairs[3 * n + 1]
        apart = difference(row(sites, i), row(sites, j))
        square = dot(apart, apart)
        r = math.sqrt(square)
        derivative = 0.0
        if wells[2 * n + 1]:
            sixth = (wells[2 * n] ** 2 / square) ** 3
            energy += 4 * wells[2 * n + 1] * sixth * (sixth - 1)
            derivative = 24 * wells[2 * n + 1] * sixth * (1 - 2 * sixth) / r if wanted else 0.0
        where = max(0.0, (r - FIRST_KNOT) / KNOT_STEP)
        if pairs[3 * n + 2] >= 0 and where < TABLE - 3:
            at = pairs[3 * n + 2] + int(where)
            t = where - int(where)
            a = tables[at]
            b = tables[at + 1]
            c = tables[at + 2]
            d = tables[at + 3]
            linear = (c - a) / 2
            quadratic = (a + c) / 2 - b
            cubic = (d - a) * (1 / 6) + (b - c) / 2
            energy += (a + 4 * b + c) * (1 / 6) + t * (linear + t * (quadratic + t * cubic))
            derivative += (linear + t * (2 * quadratic + 3 * t * cubic)) / KNOT_STEP
        if wanted:
            add_to(by_site, i, derivative / r, apart)
            add_to(by_site, j, -derivative / r, apart)
    return energy


def force_field(
    positions: Any, atoms: int, dimensions: int, parameters: Any, out: Any, wants: int
) -> float:
    """The energy and gradient, for a `Potential`. `Model.potential` packs the parameters."""
    x = carray(positions, (atoms, 3))
    gradient = carray(out, (atoms, 3))
    wanted = wants != 0
    p = carray(parameters, int(parameters[0]))
    valence = ValenceTerms(
        links=integers_in(p, PART.links),
        coordinates=integers_in(p, PART.coordinates),
        zeros=floats_in(p, PART.zeros),
        terms=integers_in(p, PART.terms),
        factors=floats_in(p, PART.factors),
    )
    charges = ChargeModel(
        near=integers_in(p, PART.near),
        electronegativity=floats_in(p, PART.electronegativity),
        hardness=floats_in(p, PART.hardness),
        starts=integers_in(p, PART.starts),
        totals=floats_in(p, PART.totals),
    )
    frames, weights = integers_in(p, PART.frames), floats_in(p, PART.weights)

    # All working space comes from one allocation, since each costs as much as a few terms.
    n = len(frames) // 3
    rows = len(valence.links)
    values = 2 * (len(valence.zeros) + 1)
    size = n + len(charges.totals) + 1
    for_sites = 8 * rows + values
    for_charges = 8 * rows + values + 6 * n
    memory = np.zeros(for_charges + n * n + size * size + 2 * n)
    valence_space = ValenceSpace(
        units=borrow(memory, 0, (rows, 4)),
        by_link=borrow(memory, 4 * rows, (rows, 4)),
        q=borrow(memory, 8 * rows, values),
    )
    sites = borrow(memory, for_sites, (n, 3))
    by_site = borrow(memory, for_sites + 3 * n, (n, 3))
    charge_space = ChargeSpace(
        whole=borrow(memory, for_charges, n),
        isolated=borrow(memory, for_charges + n, n),
        couplings=borrow(memory, for_charges + 2 * n, (n, n)),
        matrix=borrow(memory, for_charges + 2 * n + n * n, (size, size)),
    )

    if wanted:
        gradient[:] = 0.0
    energy = valence_energy(x, valence, valence_space, gradient, wanted)
    _place_sites(x, frames, weights, sites)
    pairs, wells = integers_in(p, PART.pairs), floats_in(p, PART.wells)
    energy += _pair_energy(sites, pairs, wells, floats_in(p, PART.tables), by_site, wanted)
    if len(charges.totals):
        energy += electrostatic_energy(sites, charges, charge_space, by_site, wanted)
    if wanted:
        _add_atom_gradients(x, frames, weights, by_site, gradient)
    return float(energy + 0.0 * memory[0])  # which keeps the memory alive until here
