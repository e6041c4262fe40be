"""How real spherical harmonics combine. Each has a mean square of 1, and m counts from 0 to 2 l."""

import functools

import numpy as np

from farm.basics.arrays import Floats

_POINTS = 12  # in cos(theta): enough to integrate a product of degree 23 exactly


@functools.cache
def _grid() -> tuple[Floats, Floats, Floats]:
    cosines, weights = np.polynomial.legendre.leggauss(_POINTS)
    turns = np.arange(2 * _POINTS) * np.pi / _POINTS
    return (
        cosines.repeat(len(turns)),
        np.tile(turns, _POINTS),
        weights.repeat(len(turns)) / (4 * _POINTS),
    )


@functools.cache
def _on_grid(angular: int) -> Floats:
    from scipy.special import lpmv

    cosines, turns, weights = _grid()
    rows = np.array(
        [
            (-1) ** m
            * lpmv(abs(m), angular, cosines)
            * (np.sin(-m * turns) if m < 0 else np.cos(m * turns))
            for m in range(-angular, angular + 1)
        ]
    )
    return np.asarray(rows / np.sqrt((rows**2 * weights).sum(axis=1, keepdims=True)))


@functools.cache
def gaunt(first: int, second: int, third: int) -> Floats:
    """The mean over the sphere of each product of three harmonics, by their m."""
    means = np.einsum("ap,bp,cp,p->abc", *map(_on_grid, (first, second, third)), _grid()[2])
    return np.where(np.abs(means) > 1e-10, means, 0.0)


@functools.cache
def couplings(angular: int, first: int, second: int, m: int) -> list[tuple[float, int, int]]:
    """Each c, a and b in the sum of c Y(first, a) Y(second, b) that turns as Y(angular, m) does."""
    means = gaunt(angular, first, second)
    table = means[m] / np.sqrt((means**2).sum())
    return [(float(table[a, b]), a, b) for a, b in np.argwhere(table).tolist()]


@functools.cache
def recurrence(angular: int, m: int) -> list[tuple[float, tuple[int, int], tuple[int, int]]]:
    """Y(l, m) as a sum of two products of lower harmonics, each with its factor.

    Those with the highest |m| follow from x and y, and all others from z.
    """
    order = m - angular
    last = 2 * (angular - 1)
    if order == angular:
        pairs = [((1, 2), (angular - 1, last)), ((1, 0), (angular - 1, 0))]
    elif order == -angular:
        pairs = [((1, 2), (angular - 1, 0)), ((1, 0), (angular - 1, last))]
    else:
        pairs = [((1, 1), (angular - 1, m - 1))]
        pairs += [((0, 0), (angular - 2, m - 2))] if abs(order) < angular - 1 else []
    products = np.array([_on_grid(l1)[m1] * _on_grid(l2)[m2] for (l1, m1), (l2, m2) in pairs])
    factors = np.linalg.lstsq(products.T, _on_grid(angular)[m])[0]
    return [(float(factor), *pair) for factor, pair in zip(factors, pairs, strict=True)]
