"""Periodic cells. A cell is an array whose three rows are its lattice vectors, in bohr."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from farm.basics.arrays import Floats, Integers
from farm.chemistry.units import ANGSTROM

_SHORTEST = 0.5 * ANGSTROM  # of a lattice vector
_SAME_PLACE = 2e-4  # bohr
_MOST_STEPS = 1000  # along a cell's vector, in one of its supercell
ISOLATED = np.zeros((0, 3))  # the `lattice` of a system that has no cell


def checked_cell(value: ArrayLike, unit: float = 1.0) -> Floats:
    """From three lengths or three vectors, in units of so many bohr. Raises ValueError."""
    try:
        cell = unit * np.array(value, dtype=float)
    except ValueError:
        cell = np.empty(0)
    if cell.shape not in ((3,), (3, 3)) or not np.isfinite(cell).all():
        raise ValueError("a cell is three lengths, or three vectors of three numbers")
    if cell.ndim == 1 and (cell := np.diag(cell)).min() < 0:
        raise ValueError("a cell's lengths cannot be negative")
    if not volume(cell) > 1e-9 * np.linalg.norm(cell, axis=1).prod():
        raise ValueError("the cell has no volume: its vectors lie in one plane")
    if (shortest := np.linalg.norm(reduced(cell), axis=1).min()) < _SHORTEST:
        raise ValueError(f"the cell repeats after only {shortest / ANGSTROM:.2g} angstrom")
    return np.asarray(cell)


def volume(cell: Floats) -> float:
    return float(abs(np.linalg.det(cell)))


def reduced(cell: Floats) -> Floats:
    """The same lattice by its shortest vectors, in order of length."""
    from ase.geometry import minkowski_reduce

    basis = np.array(minkowski_reduce(cell)[0], dtype=float)
    return np.asarray(basis[np.argsort(np.linalg.norm(basis, axis=1), kind="stable")])


def lattice(cell: Floats | None) -> Floats:
    """For kernels: the three reduced vectors, and then the three that give fractions of them."""
    if cell is None:
        return ISOLATED
    return np.ascontiguousarray(np.vstack([basis := reduced(cell), np.linalg.inv(basis).T]))


def wrapped(positions: Floats, cell: Floats) -> Floats:
    """Each atom's image within the cell."""
    return np.asarray(positions - np.floor(positions @ np.linalg.inv(cell)) @ cell)


def nearest_among(
    positions: Floats, others: Floats, cell: Floats, count: int
) -> tuple[Floats, Integers]:
    """Each position's distances to the `count` nearest images of `others`, and their indices.

    It looks in the adjacent cells, which is enough for those that are nearer than a cell's width.
    """
    from scipy.spatial import KDTree

    basis = reduced(cell)
    shifts = np.array([*itertools.product((-1, 0, 1), repeat=3)]) @ basis
    tree = KDTree((shifts[:, None] + wrapped(others, basis)).reshape(-1, 3))
    distances, images = tree.query(wrapped(positions, basis), range(1, count + 1))
    return distances, images % len(others)


def supercell_matrix(repeats: ArrayLike) -> Floats:
    """From three counts, or three rows that give the new vectors in the old. Raises ValueError."""
    try:
        matrix = np.array(repeats, dtype=float)
    except ValueError:
        matrix = np.empty(0)
    if matrix.shape == (3,) and matrix.min() > 0:
        return np.diag(matrix)
    if (largest := np.abs(matrix).max(initial=0)) > _MOST_STEPS:
        raise ValueError(
            f"a new vector takes {largest:,.0f} steps along an old one, and the limit is "
            f"{_MOST_STEPS:,}; write the same lattice with shorter vectors"
        )
    if matrix.shape != (3, 3) or volume(matrix) < 0.5:
        raise ValueError("write three counts, such as [2, 2, 2], or three independent rows")
    return matrix


def supercell_shifts(cell: Floats, matrix: Floats) -> Floats:
    """The lattice vectors that fill the supercell `matrix @ cell`. The first is zero.

    As fractions of the new vectors, they are all the sums of the old vectors, modulo 1. With the
    number of copies as the denominator, that is arithmetic on whole numbers.
    """
    rows = matrix.astype(np.int64)
    adjugate = np.cross(rows[[1, 2, 0]], rows[[2, 0, 1]]).T
    copies = abs(rows[0] @ adjugate[:, 0])
    numerators = np.zeros((1, 3), np.int64)
    for old_vector in adjugate % copies:
        period = copies // np.gcd.reduce([copies, *old_vector])
        sums = numerators + np.arange(period)[:, None, None] * old_vector
        numerators = np.unique(sums.reshape(-1, 3) % copies, axis=0)
    steps = np.unique(numerators @ rows // copies, axis=0)
    return np.asarray(steps[np.argsort(steps.any(axis=1), kind="stable")] @ cell)


def is_same_lattice(one: Floats, two: Floats) -> bool:
    """Whether two cells differ at most in their basis, and in the digits that a file drops."""
    steps = np.rint(two @ np.linalg.inv(one))
    return round(volume(steps)) == 1 and bool(np.abs(steps @ one - two).max() < _SAME_PLACE)


def translations(symbols: Sequence[str], positions: Floats, cell: Floats) -> Integers:
    """For each shift that maps a structure on to itself, from zero on, where every atom goes."""
    kinds = np.array(symbols)
    shifts = (positions - positions[0])[kinds == kinds[0]]
    for some in np.s_[-4:], np.s_[:]:  # a few atoms rule out most shifts, at little cost
        moved = (shifts[:, None] + positions[some]).reshape(-1, 3)
        distances, images = nearest_among(moved, positions, cell, 1)
        distances, images = distances.reshape(len(shifts), -1), images.reshape(len(shifts), -1)
        fits = ((distances < _SAME_PLACE) & (kinds[images] == kinds[some])).all(axis=1)
        shifts, found = shifts[fits], images[fits]
    return np.asarray(found)
