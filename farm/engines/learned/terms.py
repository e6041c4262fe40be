"""Which products of densities a surface is offered. The simplest come first, by their degree."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Integers

_HIGHEST_L = 5  # among three densities; two may have one more
_RADIAL = {1: 14, 2: 12, 3: 10}  # the radial functions, by the number of densities in a term


class Density(NamedTuple):
    """The 2 l + 1 components of one density."""

    angular: int  # l
    element: int  # of the neighbours
    radial: int  # n


class BasisTerm(NamedTuple):
    """One, two or three densities about the atoms of one element, coupled to a scalar."""

    degree: float
    centre: int
    densities: tuple[Density, ...]  # in rising order


def _angular_parts() -> Iterator[tuple[int, ...]]:
    """The l that couple to a scalar which a mirror leaves unchanged."""
    yield (0,)
    yield from ((order, order) for order in range(_HIGHEST_L + 2))
    for low, middle, high in itertools.combinations_with_replacement(range(_HIGHEST_L + 1), 3):
        if high <= low + middle and (low + middle + high) % 2 == 0:
            yield low, middle, high


def _choices(angular: tuple[int, ...], neighbours: Integers) -> tuple[Integers, Integers]:
    """Every distinct choice of the densities' elements and radial functions, a row for each."""
    order = len(angular)
    radial = _RADIAL[len(angular)]
    rows = np.indices([len(neighbours) * radial] * order).reshape(order, -1).T
    for k in range(1, order):
        if angular[k] == angular[k - 1]:
            rows = rows[rows[:, k] >= rows[:, k - 1]]
    elements, radials = np.divmod(rows, radial)
    # More densities of an element than there are such neighbours would add nothing new.
    repeats = (elements[:, :, None] == elements[:, None]).sum(axis=2)
    is_new = (repeats <= neighbours[elements]).all(axis=1)
    return elements[is_new], radials[is_new]


@functools.lru_cache(2)
def choose_terms(
    counts: tuple[int, ...], is_hydrogen: tuple[bool, ...], most: int
) -> list[BasisTerm]:
    """The terms of lowest degree for a system with so many atoms of each element.

    A term's degree is the sum of n + l / 5 over its densities, and a little for each. Those
    about a hydrogen atom come later, since the atom that it is bonded to sees nearly the same.
    """
    groups = []
    for centre, angular in itertools.product(range(len(counts)), _angular_parts()):
        elements, radials = _choices(angular, np.subtract(counts, np.arange(len(counts)) == centre))
        if len(angular) == 1:  # a pair is counted about one of its atoms
            elements, radials = (array[elements[:, 0] >= centre] for array in (elements, radials))
            degrees = radials[:, 0] / 5
        else:
            degrees = radials.sum(axis=1) + sum(angular) / 5 + 1.5 * is_hydrogen[centre]
            degrees += 2 + len(angular) / 2
        lowest = np.argsort(degrees, kind="stable")[:most]
        groups.append((degrees[lowest], centre, angular, elements[lowest], radials[lowest]))
    limit = np.sort(np.concatenate([[0.0], *(group[0] for group in groups)]))[: most + 1][-1]
    terms = [
        BasisTerm(degree, centre, tuple(map(Density, angular, neighbours, radial)))
        for degrees, centre, angular, elements, radials in groups
        for degree, neighbours, radial in zip(
            degrees[degrees <= limit].tolist(), elements.tolist(), radials.tolist(), strict=False
        )
    ]
    return sorted(terms, key=lambda term: (term.degree, term.densities, term.centre))[:most]
