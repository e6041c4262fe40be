"""The energy and gradient of a learned surface.

Where the committee's spread s passes a threshold t, a wall u^3 / (t (u + t)) with u = s - t is
added. A polynomial's error grows as s does, and the wall as its square, so there are no holes.
The committee must be large: dynamics finds the valleys along which a few members happen to agree.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from farm.basics.arrays import Floats
from farm.engines.learned.expansion import Model, expand
from farm.engines.learned.neighbours import Atoms
from farm.engines.learned.recipe import Recipe
from farm.kernels.compiled import inlined_kernel, kernel
from farm.kernels.extrapolation import EXTRAPOLATED, note
from farm.kernels.lanes import LANES, WIDE, broadcast_wide, load_wide, store, times_plus, width_of
from farm.kernels.packing import floats_in, integers_in, places, singles_in

MEMBERS = 48  # of the committee: random weights from the posterior
CUTOFF, THRESHOLD, HIGHEST = range(3)  # the entries of `numbers`


class LearnedParts(NamedTuple):
    """What a potential's parameters hold: the atoms and the fit. The two recipes follow them."""

    notes: Any  # of where it has extrapolated
    elements: Any
    order: Any
    firsts: Any
    charges: Any
    radii: Any
    lattice: Any
    weights: Any  # of each column
    committee: Any  # (columns, members): each member's difference from those
    numbers: Any
    single_factors: Any  # those of the two recipes, in single precision
    single_factors_of_derivatives: Any


_AT = places(LearnedParts)
_RECIPE, _DERIVATIVES = len(_AT), len(_AT) + len(Recipe._fields)
_FACTORS = Recipe._fields.index("factors")


@kernel
def _recipe(p: Floats, first: int, kinds: int, factors: Floats) -> Recipe:
    return Recipe(
        integers_in(p, first).reshape(kinds, -1),
        integers_in(p, first + 1).reshape(kinds, 2),
        integers_in(p, first + 2),
        integers_in(p, first + 3),
        integers_in(p, first + 4),
        integers_in(p, first + 5),
        factors,
    )


@inlined_kernel
def _unpacked(p: Floats, factors: Floats, of_derivatives: Floats) -> Model:
    atoms = Atoms(
        integers_in(p, _AT.elements),
        integers_in(p, _AT.order),
        integers_in(p, _AT.firsts),
        floats_in(p, _AT.charges),
        floats_in(p, _AT.radii),
        floats_in(p, _AT.lattice).reshape(-1, 3),
        floats_in(p, _AT.numbers)[CUTOFF],
    )
    kinds = len(atoms.radii)
    recipe = _recipe(p, _RECIPE, kinds, factors)
    return Model(recipe, _recipe(p, _DERIVATIVES, kinds, of_derivatives), atoms)


@inlined_kernel
def _in_double_precision(p: Floats) -> Model:
    return _unpacked(p, floats_in(p, _RECIPE + _FACTORS), floats_in(p, _DERIVATIVES + _FACTORS))


@inlined_kernel
def _in_single_precision(p: Floats) -> Model:
    of_derivatives = singles_in(p, _AT.single_factors_of_derivatives)
    return _unpacked(p, singles_in(p, _AT.single_factors), of_derivatives)


@kernel
def _energy_and_deviations(
    weights: Floats, committee: Floats, columns: Floats, deviations: Floats
) -> float:
    """The energy, and in `deviations` each member's difference from it."""
    energy = columns[-1]
    rows = MEMBERS // WIDE
    for first in range(0, rows, 6):  # six sums at a time stay in the processor's registers
        a = b = c = d = e = f = broadcast_wide(committee, 0.0)
        for term in range(len(weights)):
            energy += 0.0 if first else weights[term] * columns[term]
            value = broadcast_wide(committee, columns[term])
            at = term * rows + first
            a = times_plus(value, load_wide(committee, at), a)
            b = times_plus(value, load_wide(committee, at + 1), b)
            c = times_plus(value, load_wide(committee, at + 2), c)
            d = times_plus(value, load_wide(committee, at + 3), d)
            e = times_plus(value, load_wide(committee, at + 4), e)
            f = times_plus(value, load_wide(committee, at + 5), f)
        for offset, total in enumerate((a, b, c, d, e, f)):
            store(deviations, first + offset, total)
    return float(energy)


@inlined_kernel
def _surface(
    p: Floats, model: Model, x: Floats, energies: Floats, gradients: Floats, wanted: bool
) -> None:
    numbers = floats_in(p, _AT.numbers)
    weights, committee = floats_in(p, _AT.weights), floats_in(p, _AT.committee)
    together = 1 if len(model.atoms.lattice) else width_of(model.recipe.factors)
    columns = np.empty((together, len(weights) + 1))
    deviations = np.empty(MEMBERS)
    threshold = numbers[THRESHOLD]
    for index in range(len(x)):
        place = index % together
        if place == 0:
            part = slice(index, index + together)
            expand(model, weights, x[part], columns[: len(x[part])], gradients[part], wanted)
        energies[index] = _energy_and_deviations(weights, committee, columns[place], deviations)
        square = 0.0
        for deviation in deviations:
            square += deviation * deviation / MEMBERS
        if not square > threshold * threshold:
            continue
        uncertainty = math.sqrt(square)
        excess = uncertainty - threshold
        energies[index] += excess * excess * excess / (threshold * uncertainty)
        # A Monte Carlo trial that is sure to be rejected does no harm.
        if uncertainty > 2 * threshold and (wanted or energies[index] < numbers[HIGHEST]):
            note(p, EXTRAPOLATED, index % LANES, x[index])
        if wanted:  # the wall's gradient is the expansion's, with the committee's weights mixed in
            by_member = (
                excess * excess * (3 - excess / uncertainty) / (threshold * square * MEMBERS)
            )
            mixed = weights.copy()
            part = slice(index, index + 1)
            for term in range(len(weights)):
                for member in range(MEMBERS):
                    mixed[term] += (
                        by_member * deviations[member] * committee[term * MEMBERS + member]
                    )
            expand(model, mixed, x[part], columns[place : place + 1], gradients[part], True)


def one_geometry(x: Any, atoms: int, axes: int, p: Any, gradient: Any, wanted: int) -> float:
    energy = np.empty(1)
    p = numba.carray(p, int(p[0]))
    x, gradient = numba.carray(x, (1, atoms, axes)), numba.carray(gradient, (1, atoms, axes))
    _surface(p, _in_double_precision(p), x, energy, gradient, wanted > 0)
    return float(energy[0])


def many_geometries(
    x: Any, atoms: int, axes: int, p: Any, gradients: Any, count: int, energies: Any
) -> float:
    p = numba.carray(p, int(p[0]))
    shape = (count, atoms, axes)
    x, gradients = numba.carray(x, shape), numba.carray(gradients, shape)
    _surface(p, _in_double_precision(p), x, numba.carray(energies, count), gradients, count > 0)
    return 0.0


def many_roughly(
    x: Any, atoms: int, axes: int, p: Any, gradients: Any, count: int, energies: Any
) -> float:
    p = numba.carray(p, int(p[0]))
    shape = (count, atoms, axes)
    x, gradients = numba.carray(x, shape), numba.carray(gradients, shape)
    _surface(p, _in_single_precision(p), x, numba.carray(energies, count), gradients, count > 0)
    return 0.0
