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


def recurrence(angular: int) -> Floats:
    """c such that Y(l, m) = sum of c[m, a, b] Y(1, a) Y(l - 1, b)."""
    means = gaunt(angular, 1, angular - 1)
    return np.asarray(means / (means**2).sum(axis=(1, 2), keepdims=True))
