"""The terms as a list of multiplications, which a kernel follows forwards and backwards.

Numbers live in slots. Each row of the list makes one slot, or one term, as a sum of products
factor * left * right of earlier slots.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.engines.learned.harmonics import couplings, recurrence
from farm.engines.learned.terms import BasisTerm, Density

# The slots that the kernel fills: 1, and of one neighbour Y(1, m), its scaled distance, and R_0.
ONE, DIRECTION, DISTANCE, ENVELOPE, INPUTS = 0, 1, 4, 5, 6
# An element's sections of rows. Those of the densities follow, one for each neighbouring element.
NEIGHBOUR, PRODUCTS, TERMS, DENSITIES = range(4)

Product = tuple[float, Hashable, Hashable]  # a factor, and the names of two slots


class Recipe(NamedTuple):
    """Every element's rows, one after the other."""

    sections: Integers  # (elements, sections + 1): the first row of each
    slots: Integers  # (elements, 2): how many belong to one neighbour, and how many there are
    targets: Integers  # of each row: its slot, or the number of its term
    starts: Integers  # its first product, with one more entry at the end
    lefts: Integers
    rights: Integers
    factors: Floats


class _Centre:
    """The rows for the atoms of one element. A slot is made when it is first asked for."""

    def __init__(self, elements: int) -> None:
        self.rows: list[dict[Hashable, list[Product]]] = [{} for _ in range(DENSITIES + elements)]

    def _radial(self, n: int) -> Hashable:
        """R_n = R_0 T_n(scaled distance), with the Chebyshev polynomials T."""
        if n and ("R", n) not in self.rows[NEIGHBOUR]:
            products: list[Product] = [(min(n, 2.0), DISTANCE, self._radial(n - 1))]
            products += [(-1.0, ONE, self._radial(n - 2))] if n > 1 else []
            self.rows[NEIGHBOUR]["R", n] = products
        return ("R", n) if n else ENVELOPE

    def _harmonic(self, angular: int, m: int) -> Hashable:
        if angular < 2:
            return DIRECTION + m if angular else ONE
        if ("Y", angular, m) not in self.rows[NEIGHBOUR]:
            self.rows[NEIGHBOUR]["Y", angular, m] = [
                (factor, self._harmonic(*left), self._harmonic(*right))
                for factor, left, right in recurrence(angular, m)
            ]
        return "Y", angular, m

    def _density(self, density: Density, m: int) -> Hashable:
        rows = self.rows[DENSITIES + density.element]
        if (density, m) not in rows:
            rows[density, m] = [
                (1.0, self._radial(density.radial), self._harmonic(density.angular, m))
            ]
        return density, m

    def _coupled(self, first: Density, second: Density, angular: int, m: int) -> Hashable:
        """One component of two densities' product that turns as a harmonic does."""
        if (name := (first, second, angular, m)) not in self.rows[PRODUCTS]:
            self.rows[PRODUCTS][name] = _merged(
                (factor, self._density(first, a), self._density(second, b))
                for factor, a, b in couplings(angular, first.angular, second.angular, m)
            )
        return name

    def _products(self, densities: tuple[Density, ...], coupling: int) -> list[Product]:
        """Of three densities, the last two are coupled first. Four are coupled in two pairs."""
        first, *others = densities
        if not others:
            return [(1.0, ONE, self._density(first, 0))]
        if len(others) == 1:
            return _merged(
                (factor, self._density(first, a), self._density(others[0], b))
                for factor, a, b in couplings(0, first.angular, first.angular, 0)
            )
        if len(others) == 2:
            second, third = others
            return [
                (1.0, self._density(first, m), self._coupled(second, third, first.angular, m))
                for m in range(2 * first.angular + 1)
            ]
        second, third, last = others
        return [
            (
                1.0,
                self._coupled(first, second, coupling, m),
                self._coupled(third, last, coupling, m),
            )
            for m in range(2 * coupling + 1)
        ]

    def add(self, terms: dict[int, BasisTerm]) -> None:
        ordered = _sharing_pairs({number: term.densities for number, term in terms.items()})
        made = {
            number: self._products(densities, terms[number].coupling)
            for number, densities in ordered.items()
        }
        # Rows of one length go together, so that the processor can foresee where each ends.
        self.rows[TERMS].update(sorted(made.items(), key=lambda row: len(row[1])))
        by_length = sorted(self.rows[PRODUCTS].items(), key=lambda row: len(row[1]))
        self.rows[PRODUCTS] = dict(by_length)


def _sharing_pairs(terms: dict[int, tuple[Density, ...]]) -> dict[int, tuple[Density, ...]]:
    """Any two of a term's three densities may be coupled first, and that is most of its cost.

    The pair that serves the most terms is taken first, and is put last in each of them.
    """
    served: dict[tuple[int, Density, Density], dict[int, Density]] = defaultdict(dict)
    for number, densities in terms.items():
        for at, lone in enumerate(densities if len(densities) == 3 else ()):
            first, second = densities[:at] + densities[at + 1 :]
            served[lone.angular, first, second][number] = lone
    ordered: dict[int, tuple[Density, ...]] = {}
    pairs = sorted(served.items())
    for least in range(max(map(len, served.values()), default=0), 0, -1):
        for (_, *pair), lones in pairs:
            if len(new := [number for number in lones if number not in ordered]) >= least:
                ordered |= {number: (lones[number], *pair) for number in new}
    return terms | ordered


def _merged(products: Iterable[Product]) -> list[Product]:
    """With a b and b a as one product."""
    factors: dict[tuple[Hashable, Hashable], float] = defaultdict(float)
    for factor, left, right in products:
        factors[(right, left) if (right, left) in factors else (left, right)] += factor
    return [(factor, *pair) for pair, factor in factors.items()]


def recipe_for(terms: Sequence[BasisTerm], elements: int) -> Recipe:
    sections = []
    sizes = []
    targets = list[Hashable]()
    starts = [0]
    every: list[tuple[float, int, int]] = []
    for element in range(elements):
        centre = _Centre(elements)
        centre.add({number: term for number, term in enumerate(terms) if term.centre == element})
        in_order = [centre.rows[NEIGHBOUR], *centre.rows[DENSITIES:], centre.rows[PRODUCTS]]
        names = [*range(INPUTS), *(name for rows in in_order for name in rows)]
        slots = {name: slot for slot, name in enumerate(names)}
        sizes.append([INPUTS + len(centre.rows[NEIGHBOUR]), len(slots)])
        sections.append(len(targets) + np.cumsum([0, *map(len, centre.rows)]))
        for section, rows in enumerate(centre.rows):
            for name, products in rows.items():
                targets.append(name if section == TERMS else slots[name])
                every += [(factor, slots[left], slots[right]) for factor, left, right in products]
                starts.append(len(every))
    factors, lefts, rights = np.reshape(every, (-1, 3)).T
    whole = functools.partial(np.array, dtype=np.int64)
    return Recipe(
        whole(sections),
        whole(sizes),
        whole(targets),
        whole(starts),
        whole(lefts),
        whole(rights),
        factors.copy(),
    )
