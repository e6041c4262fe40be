"""The sum of a learned surface's terms, and its gradient.

The atoms of one element, in all the geometries of a batch, are taken in blocks. Each atom of a
block has a lane of the processor's vector instructions. They work in the precision of the recipe's
factors, and the sums over atoms are always in double precision.
"""

from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.engines.learned import passes
from farm.engines.learned.neighbours import (
    RECORD,
    TAILS,
    VECTOR,
    Atoms,
    Images,
    by_position,
    core,
    cores_in_a_cell,
    describe,
    find_neighbours,
    first_tail,
    images_of,
    tail,
    tail_count,
)
from farm.engines.learned.passes import rows_of, span
from farm.engines.learned.recipe import DENSITIES, NEIGHBOUR, ONE, PRODUCTS, TERMS, Recipe
from farm.kernels.compiled import kernel
from farm.kernels.lanes import broadcast_wide, store, width_of
from farm.kernels.packing import borrow
from farm.kernels.vectors import add_to


class Model(NamedTuple):
    recipe: Recipe
    derivatives: Recipe
    atoms: Atoms


class _Space(NamedTuple):
    """Working memory for one block of atoms. Its neighbours are in the order of their elements."""

    values: Floats
    derivatives: Floats  # by each slot, and then by each term
    terms: Floats
    neighbours: Floats  # (neighbours, their slots, lanes)
    records: Floats  # (neighbours, RECORD, lanes)
    gradients: Floats  # (neighbours, 3, lanes)
    others: Integers  # (neighbours, lanes); -1 where a lane has fewer than the rest
    ends: Integers  # of each element's neighbours


@kernel
def _space(recipe: Recipe, terms: int, count: int) -> tuple[Floats, Integers, _Space]:
    """The memory, and views of it. They are aligned, so that no vector spans two cache lines."""
    slots = of_neighbour = 0
    for element in range(len(recipe.slots)):
        of_neighbour = max(of_neighbour, recipe.slots[element, 0])
        slots = max(slots, recipe.slots[element, 1])
    kinds = len(recipe.slots)
    width = width_of(recipe.factors)
    vectors = 2 * (slots + terms) + count * (of_neighbour + RECORD + 3)
    memory = np.empty(width * (vectors + 1), recipe.factors.dtype)
    indices = np.empty(width * count + kinds + 1, np.int64)
    values = int(-(memory.ctypes.data // memory.itemsize) % width)
    derivatives = values + width * slots
    of_terms = derivatives + width * (slots + terms)
    neighbours = of_terms + width * terms
    records = neighbours + width * of_neighbour * count
    gradients = records + width * RECORD * count
    space = _Space(
        borrow(memory, values, (slots, width)),
        borrow(memory, derivatives, (slots + terms, width)),
        borrow(memory, of_terms, (terms, width)),
        borrow(memory, neighbours, (count, of_neighbour, width)),
        borrow(memory, records, (count, RECORD, width)),
        borrow(memory, gradients, (count, 3, width)),
        borrow(indices, 0, (count, width)),
        borrow(indices, width * count, (kinds + 1,)),
    )
    return memory, indices, space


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
    """The block's neighbours. A lane that has run out of them has some beyond the cut-off."""
    for at in range(len(space.others)):
        for axis in range(3):
            beyond = broadcast_wide(space.records, 0.0 if axis else 1.001 * atoms.cutoff)
            store(space.records, at * RECORD + VECTOR + axis, beyond)
        for lane in range(width_of(space.records)):
            space.others[at, lane] = -1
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
def _block_terms(recipe: Recipe, atoms: Atoms, element: int, space: _Space) -> None:
    values = space.values
    products = rows_of(recipe, element, PRODUCTS)
    first_product = recipe.slots[element, 1] - (products[1] - products[0])
    for density in range(recipe.slots[element, 0], first_product):
        store(values, density, broadcast_wide(values, 0.0))
    store(values, ONE, broadcast_wide(values, 1.0))
    for kind in range(len(space.ends) - 1):
        densities = rows_of(recipe, element, DENSITIES + kind)
        for at in range(space.ends[kind], space.ends[kind + 1]):
            slots = space.neighbours[at]
            describe(atoms, element, kind, space.records[at], slots)
            passes.follow(recipe, rows_of(recipe, element, NEIGHBOUR), slots, slots, slots)
            passes.add_neighbour(recipe, densities, slots, values)
    passes.follow(recipe, products, values, values, values)
    passes.follow(recipe, rows_of(recipe, element, TERMS), values, values, space.terms)


@kernel
def _block_gradients(recipe: Recipe, element: int, space: _Space) -> None:
    """Of each lane's energy by its neighbours' positions. The recipe is that for derivatives."""
    by_slot = space.derivatives
    passes.follow(recipe, rows_of(recipe, element, PRODUCTS), by_slot, space.values, by_slot)
    for kind in range(len(space.ends) - 1):
        rows = rows_of(recipe, element, DENSITIES + kind)
        for at in range(space.ends[kind], space.ends[kind + 1]):
            passes.follow(recipe, rows, by_slot, space.neighbours[at], by_slot)
            record, out = space.records[at], space.gradients[at]
            for lane in range(width_of(out)):
                out[0, lane], out[1, lane], out[2, lane] = by_position(record, by_slot, lane)


@kernel
def _add_gradient(space: _Space, lane: int, centre: int, gradient: Floats) -> None:
    for at in range(space.ends[-1]):
        other = space.others[at, lane]
        if other >= 0:
            of_pair = space.gradients[at]
            vector = of_pair[0, lane], of_pair[1, lane], of_pair[2, lane]
            add_to(gradient, other, 1.0, vector)
            add_to(gradient, centre, -1.0, vector)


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
def expand(
    model: Model, weights: Floats, x: Floats, columns: Floats, gradients: Floats, wanted: bool
) -> None:
    """Each geometry's value of every term, and the gradient of their weighted sum.

    The sums are taken atom by atom, so that a geometry's result does not depend on its batch.
    In a cell, a batch is one geometry.
    """
    recipe, atoms = model.recipe, model.atoms
    images = images_of(atoms, x[0])
    memory, indices, space = _space(recipe, len(weights), images.most)
    width = width_of(memory)
    for term in range(len(weights) if wanted else 0):
        store(space.derivatives, len(space.values) + term, broadcast_wide(memory, weights[term]))
    geometries, centres = np.empty(width, np.int64), np.empty(width, np.int64)
    columns.fill(0.0)
    gradients.fill(0.0)
    for element in range(len(atoms.radii)):
        first = atoms.firsts[element]
        alike = atoms.firsts[element + 1] - first
        for start in range(0, alike * len(x), width):
            lanes = min(width, alike * len(x) - start)
            for lane in range(lanes):
                geometries[lane] = (start + lane) // alike
                centres[lane] = atoms.order[first + (start + lane) % alike]
            _gather(atoms, images, x, geometries, centres, lanes, space)
            _block_terms(recipe, atoms, element, space)
            if wanted:
                _block_gradients(model.derivatives, element, space)
            for lane in range(lanes):
                of_geometry = columns[geometries[lane]]
                for row in span(*rows_of(recipe, element, TERMS)):
                    column = np.uint64(recipe.targets[row])
                    of_geometry[column] += space.terms[column, lane]
                if wanted:
                    _add_gradient(space, lane, centres[lane], gradients[geometries[lane]])
    for index in range(len(x)):
        columns[index, -2] = 1.0
        if len(atoms.lattice):
            columns[index, -1] = cores_in_a_cell(atoms, images, x[index], gradients[index])
        else:
            _add_pairs(atoms, weights, x[index], columns[index], gradients[index])
    memory[0] = indices[0] = 0  # each is freed after its last use, and `space` only borrows them
