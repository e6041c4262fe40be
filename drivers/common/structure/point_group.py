"""The rotations and reflections that leave a rigid molecule as it is."""

import itertools
from typing import NamedTuple

import numpy as np

from drivers.common.structure.vibrations import principal_moments
from farm.basics.arrays import Floats, Integers

_SAME_PLACE = 0.04  # bohr


class Operation(NamedTuple):
    """The `matrix` takes each atom to the place of atom `order[atom]`."""

    order: Integers
    matrix: Floats

    @property
    def is_rotation(self) -> bool:
        return bool(np.linalg.det(self.matrix) > 0)


def _frame(first: Floats, second: Floats) -> Floats:
    """Orthonormal rows: along the first vector, in the plane of both, and across that."""
    across = np.cross(first, second)
    rows = np.array([first, np.cross(across, first), across])
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _candidates(x: Floats, masses: Floats) -> list[Floats]:
    """The matrices that take two atoms, which are not in line, to any two that are like them."""
    radii = np.linalg.norm(x, axis=1)
    first = int(radii.argmax())
    axes = principal_moments(x, np.ones(len(x)))[1]
    if len(axes) < 3:  # a line has a mirror, and may be turned end over end
        turns = [2 * np.outer(axis, axis) - np.eye(3) for axis in axes[:1]]
        return [np.eye(3), *turns, -turns[0] if turns else -np.eye(3)]
    second = int(np.linalg.norm(np.cross(x[first], x), axis=1).argmax())
    images = [
        np.flatnonzero((masses == masses[atom]) & (np.abs(radii - radii[atom]) < _SAME_PLACE))
        for atom in (first, second)
    ]
    apart = np.linalg.norm(x[first] - x[second])
    return [
        _frame(x[a], x[b]).T * [1, 1, sign] @ _frame(x[first], x[second])
        for a, b in itertools.product(*images)
        if abs(np.linalg.norm(x[a] - x[b]) - apart) < _SAME_PLACE and np.cross(x[a], x[b]).any()
        for sign in (1, -1)
    ]


def operations(positions: Floats, masses: Floats) -> list[Operation]:
    """Atoms of equal mass are alike. The turns of a line about itself count as one."""
    x = positions - positions.mean(axis=0)
    found = []
    for matrix in _candidates(x, masses):
        distances = np.linalg.norm((x @ matrix.T)[:, None] - x, axis=2)
        distances[masses[:, None] != masses] = np.inf
        if distances.min(axis=1).max() < 2 * _SAME_PLACE:
            found.append(Operation(distances.argmin(axis=1), matrix))
    return found
