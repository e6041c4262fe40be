"""The recipe for the energy's derivative by each slot, from that for the slots.

A product f a b in the row of the slot t adds f (dE/dt) b to dE/da, and f (dE/dt) a to dE/db. So the
new recipe's left factors are derivatives, and its right ones are values.
"""

import numpy as np

from farm.basics.arrays import Integers
from farm.engines.learned.recipe import DENSITIES, NEIGHBOUR, ONE, PRODUCTS, TERMS, Recipe

_USE = np.dtype([("slot", np.int64), ("left", np.int64), ("right", np.int64), ("factor", float)])


def _uses(recipe: Recipe, element: int, *sections: int) -> np.ndarray:
    """Both factors of every product in these sections, by slot.

    The derivative by a term is its weight. Those follow the last slot.
    """
    parts = []
    for section in sections:
        first, last = recipe.sections[element, section : section + 2]
        products = slice(recipe.starts[first], recipe.starts[last])
        targets = recipe.targets[first:last] + (section == TERMS) * recipe.slots[:, 1].max()
        targets = targets.repeat(np.diff(recipe.starts[first : last + 1]))
        pair = recipe.lefts[products], recipe.rights[products]
        for slots, others in pair, pair[::-1]:
            parts.append(
                np.rec.fromarrays([slots, targets, others, recipe.factors[products]], _USE)
            )
    uses = np.concatenate(parts)
    return uses[np.argsort(uses["slot"], kind="stable")]


def _rows(uses: np.ndarray, slots: Integers) -> tuple[Integers, Integers, np.ndarray]:
    """The slots in this order, the length of each one's row, and the rows' products."""
    firsts, lasts = (np.searchsorted(uses["slot"], slots, side) for side in ("left", "right"))
    lengths = lasts - firsts
    places = np.arange(lengths.sum()) + (lasts - lengths.cumsum()).repeat(lengths)
    return slots, lengths, uses[places]


def _sections(recipe: Recipe, element: int) -> list[tuple[Integers, Integers, np.ndarray]]:
    """PRODUCTS has the products and the densities. Each of DENSITIES has one neighbour's slots."""
    of_neighbour, of_centre = recipe.slots[element]
    first_product = of_centre - np.diff(recipe.sections[element])[PRODUCTS]
    uses = _uses(recipe, element, PRODUCTS, TERMS)
    # Rows of one length go together, so that the processor can foresee where each ends.
    products, lengths, _ = _rows(uses, np.arange(first_product, of_centre))
    products = products[np.argsort(lengths, kind="stable")]
    sections = [_rows(uses, products[:0])] * DENSITIES
    sections[PRODUCTS] = _rows(uses, np.append(products, np.arange(of_neighbour, first_product)))
    downwards = np.arange(of_neighbour - 1, ONE, -1)
    for kind in range(len(recipe.slots)):
        sections.append(_rows(_uses(recipe, element, DENSITIES + kind, NEIGHBOUR), downwards))
    return sections


def recipe_for_derivatives(recipe: Recipe) -> Recipe:
    kinds = len(recipe.slots)
    sections = [rows for element in range(kinds) for rows in _sections(recipe, element)]
    targets, lengths, uses = map(np.concatenate, zip(*sections, strict=True))
    bounds = np.cumsum([0, *(len(slots) for slots, _, _ in sections)])
    each = len(sections) // kinds
    return Recipe(
        np.array([bounds[element * each :][: each + 1] for element in range(kinds)]),
        recipe.slots,
        targets,
        np.append(0, lengths.cumsum()),
        uses["left"],
        uses["right"],
        uses["factor"],
    )
