"""The energy and gradient of a learned surface. Four atoms of one element share each instruction.

Where the committee's spread s passes a threshold t, a wall u^3 / (t (u + t)) with u = s - t is
added. A polynomial's error grows as s does, and the wall as its square, so there are no holes.
The committee must be large: dynamics finds the valleys along which a few members happen to agree.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.engines.learned import passes
from farm.engines.learned.neighbours import (
    RECORD,
    TAILS,
    Atoms,
    Images,
    by_position,
    core,
    cores_in_a_cell,
    find_neighbours,
    first_tail,
    images_of,
    tail,
    tail_count,
)
from farm.engines.learned.passes import rows_of
from farm.engines.learned.recipe import DENSITIES, INPUTS, NEIGHBOUR, ONE, PRODUCTS, TERMS, Recipe
from farm.kernels.compiled import kernel
from farm.kernels.extrapolation import EXTRAPOLATED, note
from farm.kernels.lanes import LANES, broadcast, load, store, times_plus
from farm.kernels.packing import borrow, floats_in, integers_in, places

MEMBERS = 48  # of the committee: random weights from the posterior
CUTOFF, THRESHOLD, HIGHEST = range(3)  # the entries of `numbers`


class LearnedParts(NamedTuple):
    """What a potential's parameters hold: the recipe, the atoms, and the fit."""

    notes: Any  # of where it has extrapolated
    sections: Any
    slots: Any
    targets: Any
    starts: Any
    lefts: Any
    rights: Any
    factors: Any
    elements: Any
    order: Any
    firsts: Any
    charges: Any
    radii: Any
    lattice: Any
    weights: Any  # of each column
    committee: Any  # (columns, members): each member's difference from those
    numbers: Any


_AT = places(LearnedParts)


class _Space(NamedTuple):
    """Working memory for one block of four atoms."""

    values: Floats
    derivatives: Floats
    terms: Floats
    records: Floats  # (neighbours, RECORD, LANES), by element
    gradients: Floats  # (neighbours, 3, LANES)
    others: Integers  # (neighbours, LANES); -1 where a lane has fewer than the rest
    ends: Integers  # of each element's neighbours


@kernel
def _unpacked(p: Floats) -> tuple[Recipe, Atoms]:
    kinds = len(floats_in(p, _AT.radii))
    recipe = Recipe(
        integers_in(p, _AT.sections).reshape(kinds, -1),
        integers_in(p, _AT.slots).reshape(kinds, 2),
        integers_in(p, _AT.targets),
        integers_in(p, _AT.starts),
        integers_in(p, _AT.lefts),
        integers_in(p, _AT.rights),
        floats_in(p, _AT.factors),
    )
    atoms = Atoms(
        integers_in(p, _AT.elements),
        integers_in(p, _AT.order),
        integers_in(p, _AT.firsts),
        floats_in(p, _AT.charges),
        floats_in(p, _AT.radii),
        floats_in(p, _AT.lattice).reshape(-1, 3),
        floats_in(p, _AT.numbers)[CUTOFF],
    )
    return recipe, atoms


@kernel
def _space(memory: Floats, slots: int, terms: int, count: int, kinds: int) -> _Space:
    """The vectors are aligned, so that none lies across two cache lines."""
    start = -(memory.ctypes.data // 8) % LANES
    records = int(start) + LANES * (2 * slots + terms)
    gradients = records + LANES * RECORD * count
    others = gradients + LANES * 3 * count
    return _Space(
        borrow(memory, start, (slots, LANES)),
        borrow(memory, start + LANES * slots, (slots, LANES)),
        borrow(memory, start + LANES * 2 * slots, (terms, LANES)),
        borrow(memory, records, (count, RECORD, LANES)),
        borrow(memory, gradients, (count, 3, LANES)),
        borrow(memory, others, (count, LANES)).view(np.int64),
        borrow(memory, others + LANES * count, (kinds + 1,)).view(np.int64),
    )


@kernel
def _clear(memory: Floats, first: int, last: int) -> None:
    for slot in range(first, last):
        store(memory, slot, broadcast(0.0))


@kernel
def _gather(
    atoms: Atoms,
    images: Images,
    x: Floats,
    geometries: Any,
    centres: Any,
    lanes: int,
    space: _Space,
) -> None:
    """The block's neighbours. A lane that has run out of them holds zeros, which add nothing."""
    space.records.fill(0.0)
    space.others.fill(-1)
    space.ends[0] = 0
    for kind in range(len(atoms.radii)):
        first = space.ends[kind]
        most = 0
        records, others = space.records[first:], space.others[first:]
        for lane in range(lanes):
            positions = x[geometries[lane]]
            centre = centres[lane]
            found = find_neighbours(atoms, images, positions, centre, kind, records, others, lane)
            most = max(most, found)
        space.ends[kind + 1] = first + most


@kernel
def _take_neighbour(recipe: Recipe, element: int, record: Floats, values: Floats) -> None:
    for slot in range(1, INPUTS):
        store(values, slot, load(record, slot))
    passes.forwards(recipe, rows_of(recipe, element, NEIGHBOUR), values, values)


@kernel
def _block_terms(recipe: Recipe, element: int, space: _Space) -> None:
    values = space.values
    products = rows_of(recipe, element, PRODUCTS)
    _clear(values, recipe.slots[element, 0], recipe.slots[element, 1] - products[1] + products[0])
    store(values, ONE, broadcast(1.0))
    for kind in range(len(space.ends) - 1):
        for at in range(space.ends[kind], space.ends[kind + 1]):
            _take_neighbour(recipe, element, space.records[at], values)
            passes.add_neighbour(recipe, rows_of(recipe, element, DENSITIES + kind), values)
    passes.forwards(recipe, products, values, values)
    passes.forwards(recipe, rows_of(recipe, element, TERMS), values, space.terms)


@kernel
def _block_gradients(recipe: Recipe, element: int, weights: Floats, space: _Space) -> None:
    """The derivatives of each lane's energy by its neighbours' positions."""
    values = space.values
    derivatives = space.derivatives
    _clear(derivatives, 0, recipe.slots[element, 1])
    passes.differentiate_terms(
        recipe, rows_of(recipe, element, TERMS), weights, values, derivatives
    )
    passes.backwards(recipe, rows_of(recipe, element, PRODUCTS), values, derivatives)
    for kind in range(len(space.ends) - 1):
        for at in range(space.ends[kind], space.ends[kind + 1]):
            record, out = space.records[at], space.gradients[at]
            _take_neighbour(recipe, element, record, values)
            _clear(derivatives, 0, recipe.slots[element, 0])
            passes.backwards(
                recipe, rows_of(recipe, element, DENSITIES + kind), values, derivatives
            )
            passes.backwards(recipe, rows_of(recipe, element, NEIGHBOUR), values, derivatives)
            for lane in range(LANES):
                out[0, lane], out[1, lane], out[2, lane] = by_position(record, derivatives, lane)


@kernel
def _add_pairs(atoms: Atoms, weights: Floats, x: Floats, columns: Floats, gradient: Floats) -> None:
    """A molecule's tails, and in the last column its cores."""
    tails = len(weights) - 1 - tail_count(atoms.radii)
    for i in range(len(x)):
        for j in range(i):
            dx, dy, dz = x[i, 0] - x[j, 0], x[i, 1] - x[j, 1], x[i, 2] - x[j, 2]
            square = dx * dx + dy * dy + dz * dz
            first = tails + first_tail(atoms, i, j)
            energy, derivative_over_r = core(atoms, i, j, square)
            t, log_derivative = tail(square)
            value = 1.0
            columns[-1] += energy
            for power in range(TAILS):
                value *= t
                columns[first + power] += value
                derivative_over_r += weights[first + power] * (power + 1) * value * log_derivative
            for axis, apart in enumerate((dx, dy, dz)):
                gradient[i, axis] += derivative_over_r * apart
                gradient[j, axis] -= derivative_over_r * apart


@kernel
def _expansion(
    recipe: Recipe,
    atoms: Atoms,
    weights: Floats,
    x: Floats,
    columns: Floats,
    gradients: Floats,
    wanted: bool,
) -> None:
    """Each geometry's value of every term, and the gradient of their weighted sum.

    The sums are taken atom by atom, so that a geometry's result does not depend on its batch.
    In a cell, a batch is one geometry.
    """
    images = images_of(atoms, x[0])
    slots = recipe.slots[:, 1].max()
    count = images.most
    kinds = len(atoms.radii)
    memory = np.empty(LANES * (2 * slots + len(weights) + (RECORD + 4) * count + 3) + kinds)
    space = _space(memory, slots, len(weights), count, kinds)
    geometries, centres = np.empty((2, LANES), np.int64)
    columns.fill(0.0)
    gradients.fill(0.0)
    for element in range(kinds):
        first = atoms.firsts[element]
        alike = atoms.firsts[element + 1] - atoms.firsts[element]
        rows = rows_of(recipe, element, TERMS)
        for start in range(0, alike * len(x), LANES):
            lanes = min(LANES, alike * len(x) - start)
            for lane in range(lanes):
                geometries[lane] = (start + lane) // alike
                centres[lane] = atoms.order[first + (start + lane) % alike]
            _gather(atoms, images, x, geometries, centres, lanes, space)
            _block_terms(recipe, element, space)
            if wanted:
                _block_gradients(recipe, element, weights, space)
            for lane in range(lanes):
                of_geometry, gradient = columns[geometries[lane]], gradients[geometries[lane]]
                for term in recipe.targets[rows[0] : rows[1]]:
                    of_geometry[np.uint64(term)] += space.terms[np.uint64(term), lane]
                for at in range(space.ends[kinds] if wanted else 0):
                    for axis in range(3 if space.others[at, lane] >= 0 else 0):
                        gradient[space.others[at, lane], axis] += space.gradients[at, axis, lane]
                        gradient[centres[lane], axis] -= space.gradients[at, axis, lane]
    for index in range(len(x)):
        columns[index, -2] = 1.0
        if len(atoms.lattice):
            columns[index, -1] = cores_in_a_cell(atoms, images, x[index], gradients[index])
        else:
            _add_pairs(atoms, weights, x[index], columns[index], gradients[index])
    memory[0] = 0.0  # it is freed after its last use, and `space` only borrows it


@kernel
def _energy_and_deviations(
    weights: Floats, committee: Floats, columns: Floats, deviations: Floats
) -> float:
    """The energy, and in `deviations` each member's difference from it."""
    energy = columns[-1]
    rows = MEMBERS // LANES
    for term in range(len(weights)):
        energy += weights[term] * columns[term]
    for row in range(0, rows, 4):  # four sums at a time stay in the processor's registers
        a = b = c = d = broadcast(0.0)
        for term in range(len(weights)):
            value = broadcast(columns[term])
            at = term * rows + row
            a = times_plus(value, load(committee, at), a)
            b = times_plus(value, load(committee, at + 1), b)
            c = times_plus(value, load(committee, at + 2), c)
            d = times_plus(value, load(committee, at + 3), d)
        for offset, total in enumerate((a, b, c, d)):
            store(deviations, row + offset, total)
    return float(energy)


@kernel
def _surface(p: Floats, x: Floats, energies: Floats, gradients: Floats, wanted: bool) -> None:
    recipe, atoms = _unpacked(p)
    numbers = floats_in(p, _AT.numbers)
    weights, committee = floats_in(p, _AT.weights), floats_in(p, _AT.committee)
    columns = np.empty((LANES, len(weights) + 1))
    deviations = np.empty(MEMBERS)
    threshold = numbers[THRESHOLD]
    together = 1 if len(atoms.lattice) else LANES
    for index in range(len(x)):
        place = index % together
        if place == 0:
            part = slice(index, index + together)
            _expansion(
                recipe, atoms, weights, x[part], columns[: len(x[part])], gradients[part], wanted
            )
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
            _expansion(
                recipe, atoms, mixed, x[part], columns[place : place + 1], gradients[part], True
            )


def one_geometry(x: Any, atoms: int, axes: int, p: Any, gradient: Any, wanted: int) -> float:
    energy = np.empty(1)
    shape = (1, atoms, axes)
    _surface(
        numba.carray(p, int(p[0])),
        numba.carray(x, shape),
        energy,
        numba.carray(gradient, shape),
        wanted > 0,
    )
    return float(energy[0])


def many_geometries(
    x: Any, atoms: int, axes: int, p: Any, gradients: Any, count: int, energies: Any
) -> float:
    shape = (count, atoms, axes)
    out = numba.carray(energies, count)
    _surface(
        numba.carray(p, int(p[0])),
        numba.carray(x, shape),
        out,
        numba.carray(gradients, shape),
        count > 0,
    )
    return 0.0
