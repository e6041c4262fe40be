"""Every term's value and gradient at a geometry: the rows of the least-squares problem."""

import numpy as np

from farm.basics.arrays import Floats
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
from farm.engines.learned.passes import rows_of
from farm.engines.learned.recipe import DENSITIES, INPUTS, NEIGHBOUR, ONE, PRODUCTS, TERMS, Recipe
from farm.kernels.compiled import inlined_kernel, kernel
from farm.kernels.lanes import WIDE


@kernel
def _take_neighbour(
    recipe: Recipe, atoms: Atoms, element: int, kind: int, record: Floats, values: Floats
) -> None:
    """Put one neighbour's functions into every lane."""
    for axis in range(3):
        for lane in range(WIDE):
            record[VECTOR + axis, lane] = record[VECTOR + axis, 0]
    describe(atoms, element, kind, record, values)
    passes.follow(recipe, rows_of(recipe, element, NEIGHBOUR), values, values, values)


@inlined_kernel
def _add_atom(
    recipe: Recipe, atoms: Atoms, images: Images, x: Floats, centre: int, rows: Floats
) -> None:
    """The terms about one atom. The lanes are a neighbour's three directions of motion."""
    element = atoms.elements[centre]
    kinds = len(atoms.radii)
    values, changes = np.zeros((2, recipe.slots[element, 1], WIDE))
    records = np.zeros((images.most, RECORD, WIDE))
    others = np.zeros((images.most, 1), np.int64)
    terms = rows_of(recipe, element, TERMS)
    by_term = np.zeros((rows.shape[1], WIDE))
    for lane in range(WIDE):
        values[ONE, lane] = 1.0
    for kind in range(kinds):
        for at in range(find_neighbours(atoms, images, x, centre, kind, records, others, 0)):
            _take_neighbour(recipe, atoms, element, kind, records[at], values)
            passes.add_neighbour(recipe, rows_of(recipe, element, DENSITIES + kind), values, values)
    passes.follow(recipe, rows_of(recipe, element, PRODUCTS), values, values, values)
    passes.follow(recipe, terms, values, values, by_term)
    for term in recipe.targets[terms[0] : terms[1]]:
        rows[0, term] += by_term[term, 0]
    unit = np.zeros((INPUTS, 1))
    for kind in range(kinds if len(rows) > 1 else 0):
        changes.fill(0.0)
        for at in range(find_neighbours(atoms, images, x, centre, kind, records, others, 0)):
            _take_neighbour(recipe, atoms, element, kind, records[at], values)
            for slot in range(1, INPUTS):
                unit[slot, 0] = 1.0
                changes[slot, 0], changes[slot, 1], changes[slot, 2] = by_position(
                    records[at], unit, 0
                )
                unit[slot, 0] = 0.0
            for section in (NEIGHBOUR, DENSITIES + kind, PRODUCTS):
                passes.carry_changes(
                    recipe, rows_of(recipe, element, section), values, changes, changes
                )
            passes.carry_changes(recipe, terms, values, changes, by_term)
            for axis in range(3):
                of_other = rows[1 + 3 * others[at, 0] + axis]
                of_centre = rows[1 + 3 * centre + axis]
                for term in recipe.targets[terms[0] : terms[1]]:
                    of_other[term] += by_term[term, axis]
                    of_centre[term] -= by_term[term, axis]


@kernel
def _fill(recipe: Recipe, atoms: Atoms, positions: Floats, out: Floats) -> None:
    """Add to `out`, which has for each geometry a row for the energy and any for the gradient.

    The columns are the recipe's terms, the tails, a constant, and last the core's repulsion.
    """
    tails = out.shape[2] - 2 - tail_count(atoms.radii)
    for index in range(len(positions)):
        x, rows = positions[index], out[index]
        rows[0, -2], images = 1.0, images_of(atoms, x)
        if len(atoms.lattice):
            gradient = np.zeros(x.shape)
            rows[0, -1] = cores_in_a_cell(atoms, images, x, gradient)
            for at in range(len(rows) - 1):
                rows[1 + at, -1] = gradient[at // 3, at % 3]
        for i in range(len(x)):
            _add_atom(recipe, atoms, images, x, i, rows)
            for j in range(0 if len(atoms.lattice) else i):
                square = (
                    (x[i, 0] - x[j, 0]) ** 2 + (x[i, 1] - x[j, 1]) ** 2 + (x[i, 2] - x[j, 2]) ** 2
                )
                t, log_derivative = tail(square)
                for power in range(TAILS + 1):
                    column = -1
                    value, derivative_over_r = core(atoms, i, j, square)
                    if power:
                        column = tails + first_tail(atoms, i, j) + power - 1
                        value = t**power
                        derivative_over_r = power * value * log_derivative
                    rows[0, column] += value
                    for axis in range(3 if len(rows) > 1 else 0):
                        rows[1 + 3 * i + axis, column] += derivative_over_r * (
                            x[i, axis] - x[j, axis]
                        )
                        rows[1 + 3 * j + axis, column] -= derivative_over_r * (
                            x[i, axis] - x[j, axis]
                        )


def design_rows(recipe: Recipe, atoms: Atoms, positions: Floats, gradients: bool) -> Floats:
    """An array (geometries, rows, columns), as `_fill` describes it."""
    terms = np.sum(recipe.sections[:, TERMS + 1] - recipe.sections[:, TERMS])
    rows = 1 + gradients * 3 * len(atoms.elements)
    out = np.zeros((len(positions), rows, terms + atoms.tails + 2))
    _fill(recipe, atoms, np.ascontiguousarray(positions), out)
    return out
