"""Following a section of a recipe, for several atoms or directions at once."""

from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.engines.learned.recipe import Recipe
from farm.kernels.compiled import kernel
from farm.kernels.lanes import broadcast_wide, load_wide, store, times, times_plus


@kernel
def span(first: int, last: int) -> range:
    """Unsigned, so that an index needs no test for counting from the end."""
    return range(np.uint64(first), np.uint64(last))


@kernel
def rows_of(recipe: Recipe, element: int, section: int) -> tuple[int, int]:
    return recipe.sections[element, section], recipe.sections[element, section + 1]


@kernel
def _plus_product(recipe: Recipe, k: Any, lefts: Floats, rights: Floats, total: Any) -> Any:
    left = times(
        broadcast_wide(recipe.factors, recipe.factors[k]), load_wide(lefts, recipe.lefts[k])
    )
    return times_plus(left, load_wide(rights, recipe.rights[k]), total)


@kernel
def follow(
    recipe: Recipe, rows: tuple[int, int], lefts: Floats, rights: Floats, out: Floats
) -> None:
    """Fill the rows' targets in `out`, from the slots of `lefts` and `rights`.

    Two sums are taken side by side, since each step of one must wait for the step before.
    """
    ends = recipe.starts[1:]
    one, two = np.uint64(1), np.uint64(2)
    for row in span(*rows):
        even = odd = broadcast_wide(out, 0.0)
        k, end = np.uint64(recipe.starts[row]), np.uint64(ends[row])
        while k + one < end:
            even = _plus_product(recipe, k, lefts, rights, even)
            odd = _plus_product(recipe, k + one, lefts, rights, odd)
            k += two
        if k < end:
            even = _plus_product(recipe, k, lefts, rights, even)
        store(out, recipe.targets[row], times_plus(broadcast_wide(out, 1.0), odd, even))


@kernel
def add_neighbour(recipe: Recipe, rows: tuple[int, int], neighbour: Floats, values: Floats) -> None:
    """Add one neighbour's R Y to the densities. They have one product each, and are in order."""
    slot = recipe.targets[rows[0]] if rows[1] > rows[0] else 0
    for k in span(recipe.starts[rows[0]], recipe.starts[rows[1]]):
        left = load_wide(neighbour, recipe.lefts[k])
        right = load_wide(neighbour, recipe.rights[k])
        store(values, slot, times_plus(left, right, load_wide(values, slot)))
        slot += 1


@kernel
def carry_changes(
    recipe: Recipe, rows: tuple[int, int], values: Floats, changes: Floats, out: Floats
) -> None:
    """From small changes of the slots to those of the rows' targets, by the product rule."""
    ends = recipe.starts[1:]
    for row in span(*rows):
        total = broadcast_wide(out, 0.0)
        for k in span(recipe.starts[row], ends[row]):
            left, right = recipe.lefts[k], recipe.rights[k]
            change = times(load_wide(changes, left), load_wide(values, right))
            change = times_plus(load_wide(values, left), load_wide(changes, right), change)
            total = times_plus(broadcast_wide(recipe.factors, recipe.factors[k]), change, total)
        store(out, recipe.targets[row], total)
