"""Following a section of a recipe, for four atoms or four directions at once."""

import numpy as np

from farm.basics.arrays import Floats
from farm.engines.learned.recipe import Recipe
from farm.kernels.compiled import kernel
from farm.kernels.lanes import broadcast, load, store, times, times_plus


@kernel
def _span(first: int, last: int) -> range:
    """Unsigned, so that an index needs no test for counting from the end."""
    return range(np.uint64(first), np.uint64(last))


@kernel
def rows_of(recipe: Recipe, element: int, section: int) -> tuple[int, int]:
    return recipe.sections[element, section], recipe.sections[element, section + 1]


@kernel
def forwards(recipe: Recipe, rows: tuple[int, int], values: Floats, out: Floats) -> None:
    """Fill the rows' targets in `out`."""
    starts = recipe.starts[1:]
    for row in _span(*rows):
        total = broadcast(0.0)
        for k in _span(recipe.starts[row], starts[row]):
            left = times(broadcast(recipe.factors[k]), load(values, recipe.lefts[k]))
            total = times_plus(left, load(values, recipe.rights[k]), total)
        store(out, recipe.targets[row], total)


@kernel
def add_neighbour(recipe: Recipe, rows: tuple[int, int], values: Floats) -> None:
    """Add one neighbour's R Y to the densities. They have one product each, and are in order."""
    slot = recipe.targets[rows[0]] if rows[1] > rows[0] else 0
    for k in _span(recipe.starts[rows[0]], recipe.starts[rows[1]]):
        left, right = load(values, recipe.lefts[k]), load(values, recipe.rights[k])
        store(values, slot, times_plus(left, right, load(values, slot)))
        slot += 1


@kernel
def backwards(recipe: Recipe, rows: tuple[int, int], values: Floats, derivatives: Floats) -> None:
    """Pass the energy's derivatives by the rows' slots on to the slots that they are made of."""
    starts = recipe.starts[1:]
    for count in range(rows[1] - rows[0]):
        row = np.uint64(rows[1] - 1 - count)
        derivative = load(derivatives, recipe.targets[row])
        for k in _span(recipe.starts[row], starts[row]):
            left, right = recipe.lefts[k], recipe.rights[k]
            scaled = times(broadcast(recipe.factors[k]), derivative)
            store(
                derivatives, left, times_plus(scaled, load(values, right), load(derivatives, left))
            )
            store(
                derivatives, right, times_plus(scaled, load(values, left), load(derivatives, right))
            )


@kernel
def differentiate_terms(
    recipe: Recipe, rows: tuple[int, int], weights: Floats, values: Floats, derivatives: Floats
) -> None:
    """Add the derivatives of the terms' weighted sum by each slot."""
    starts = recipe.starts[1:]
    for row in _span(*rows):
        weight = weights[np.uint64(recipe.targets[row])]
        for k in _span(recipe.starts[row], starts[row]):
            left = recipe.lefts[k]
            right = recipe.rights[k]
            scaled = broadcast(weight * recipe.factors[k])
            store(
                derivatives, left, times_plus(scaled, load(values, right), load(derivatives, left))
            )
            store(
                derivatives, right, times_plus(scaled, load(values, left), load(derivatives, right))
            )


@kernel
def carry_changes(
    recipe: Recipe, rows: tuple[int, int], values: Floats, changes: Floats, out: Floats
) -> None:
    """From small changes of the slots to those of the rows' targets, by the product rule."""
    starts = recipe.starts[1:]
    for row in _span(*rows):
        total = broadcast(0.0)
        for k in _span(recipe.starts[row], starts[row]):
            left, right = recipe.lefts[k], recipe.rights[k]
            change = times(load(changes, left), load(values, right))
            change = times_plus(load(values, left), load(changes, right), change)
            total = times_plus(broadcast(recipe.factors[k]), change, total)
        store(out, recipe.targets[row], total)
