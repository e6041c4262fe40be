"""Which products of densities a surface is offered. The simplest come first, by their degree."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# By the number of densities in a term:
_HIGHEST_L = {1: 0, 2: 6, 3: 5, 4: 3}
_RADIAL = {1: 14, 2: 12, 3: 10, 4: 4}  # functions
_LOWEST_DEGREE = {2: 3.0, 3: 3.5, 4: 5.0}


class Density(NamedTuple):
    """The 2 l + 1 components of one density."""

    angular: int  # l
    element: int  # of the neighbours
    radial: int  # n


class BasisTerm(NamedTuple):
    """Up to four densities about the atoms of one element, coupled to a scalar."""

    degree: float
    centre: int
    densities: tuple[Density, ...]  # in rising order
    coupling: int  # the l that the last two densities are coupled to, and so are those before them


class _Shape(NamedTuple):
    """What the terms share that differ only in their elements, and in how their n add up."""

    degree: float
    centre: int
    angular: tuple[int, ...]
    coupling: int
    radial_sum: int


def _coupled(first: int, second: int) -> range:
    """The l that two harmonics couple to, with the parity of their product."""
    return range(abs(first - second), first + second + 1, 2)


def _angular_parts() -> Iterator[tuple[tuple[int, ...], int]]:
    """The l that couple to a scalar which a mirror leaves unchanged, with the coupling of four."""
    for order, highest in _HIGHEST_L.items():
        for angular in itertools.combinations_with_replacement(range(highest + 1), order):
            a, b, c, d = (0,) * (4 - order) + angular
            for coupling in sorted({*_coupled(a, b)} & {*_coupled(c, d)}):
                yield angular, coupling


def _shapes(is_hydrogen: Sequence[bool]) -> Iterator[_Shape]:
    """A term's degree is the sum of n + l / 5 over its densities, and a little for each.

    Those about a hydrogen atom come later, since the atom that it is bonded to sees much the same.
    """
    for centre, (angular, coupling) in itertools.product(range(len(is_hydrogen)), _angular_parts()):
        order = len(angular)
        for radial_sum in range(order * (_RADIAL[order] - 1) + 1):
            degree = radial_sum / 5
            if order > 1:
                degree = _LOWEST_DEGREE[order] + radial_sum + sum(angular) / 5
                degree += 1.5 * is_hydrogen[centre] + (order == 4) * coupling / 10
            yield _Shape(round(degree, 6), centre, angular, coupling, radial_sum)


def _densities(shape: _Shape, counts: Sequence[int]) -> set[tuple[Density, ...]]:
    """Every distinct choice of elements and radial functions."""
    order = len(shape.angular)
    neighbours = [count - (element == shape.centre) for element, count in enumerate(counts)]
    first = shape.centre if order == 1 else 0  # a pair is counted about one of its atoms
    # More densities of an element than there are such neighbours would add nothing new.
    elements = [
        choice
        for choice in itertools.product(range(first, len(counts)), repeat=order)
        if all(choice.count(element) <= neighbours[element] for element in choice)
    ]
    radials = itertools.product(range(min(_RADIAL[order], shape.radial_sum + 1)), repeat=order)
    return {
        tuple(sorted(map(Density, shape.angular, choice, radial)))
        for radial in radials
        if sum(radial) == shape.radial_sum
        for choice in elements
    }


@functools.lru_cache(4)
def choose_terms(
    counts: tuple[int, ...], is_hydrogen: tuple[bool, ...], most: int
) -> list[BasisTerm]:
    """The terms of lowest degree for a system with so many atoms of each element."""
    shapes = sorted(shape for shape in _shapes(is_hydrogen) if len(shape.angular) < sum(counts))
    terms: list[BasisTerm] = []
    for degree, alike in itertools.groupby(shapes, key=lambda shape: shape.degree):
        new = [
            BasisTerm(degree, shape.centre, densities, shape.coupling)
            for shape in alike
            for densities in _densities(shape, counts)
        ]
        terms += sorted(new, key=lambda term: (term.densities, term.centre, term.coupling))
        if len(terms) >= most:
            break
    return terms[:most]
