"""Equivalent minima, and the nearest of them to a geometry (Czako et al., 2010)."""

import itertools
from typing import NamedTuple

import numpy as np

from drivers.common.structure import rigid
from drivers.common.structure.vibrations import Modes
from farm.basics.arrays import Floats, Integers
from farm.basics.errors import InputError
from farm.chemistry.system import System
from farm.chemistry.topology import Atoms, Topology
from farm.kernels.compiled import kernel

MAX_RELABELLINGS = 1000
_DEGENERATE = 2e-3
_SAME = 0.02  # bohr: the rms distance within which two minima are one


class Minima(NamedTuple):
    """Equivalent minima, centred, each with its own copy of the normal modes."""

    positions: Floats  # (minima, atoms, dimensions)
    directions: Floats  # (minima, modes, atoms, dimensions): l / sqrt(m)
    frequencies: Floats
    masses: Floats
    is_free: bool  # to translate and rotate
    is_linear: bool
    is_twin: Integers  # 1 for the second half of a linear molecule's bend

    @classmethod
    def of(
        cls, x: Floats, masses: Floats, modes: Modes, orders: list[Atoms], is_free: bool
    ) -> "Minima":
        """With no `orders`, the geometry `x` is the only one."""
        if is_free:
            x = x - masses @ x / masses.sum()
        directions = modes.vectors.reshape(-1, *x.shape) / np.sqrt(masses)[:, None]
        images = [(x, directions)]
        matrix = np.empty((4, 4))
        same = np.sum(masses @ x**2) - masses.sum() * _SAME**2 / 2

        def is_new(image: Floats) -> bool:
            return all(_overlap(image, known, masses, matrix) < same for known, _ in images)

        for order, sign in itertools.product(orders if is_free else [], (1, -1)):
            if is_new(image := sign * x[list(order)]):
                images.append((image, sign * directions[:, list(order)]))
        arrays = (np.ascontiguousarray(part) for part in zip(*images, strict=True))
        is_linear = is_free and x.size - len(directions) == 5
        spacings = np.diff(np.log(modes.frequencies), prepend=-np.inf)
        is_twin = (is_linear & (spacings < _DEGENERATE)).astype(np.int64)
        return cls(
            next(arrays), next(arrays), modes.frequencies, masses, is_free, is_linear, is_twin
        )


def relabellings(system: System) -> list[Atoms]:
    """Every exchange of like atoms that keeps the bonds and the masses."""
    if system.is_model:
        return []
    orders = [*itertools.islice(Topology(system).permutations(by_mass=True), MAX_RELABELLINGS + 1)]
    if len(orders) > MAX_RELABELLINGS:
        raise InputError(
            f"qct.equivalent_minima: like atoms can be exchanged in over {MAX_RELABELLINGS} ways "
            "here, too many to try at each step. Set it to false, to use the starting minimum alone"
        )
    return orders


@kernel
def _overlap(x: Floats, reference: Floats, masses: Floats, matrix: Floats) -> float:
    rigid.fill_overlap(x, reference, masses, matrix)
    return rigid.top_eigenvalue(matrix)


@kernel
def align(minima: Minima, x: Floats, quaternion: Floats) -> int:
    """The minimum that lies nearest to `x`, and in `quaternion` the rotation that takes it there.

    It minimises sum m |x - R x_minimum|^2 over the minima and the proper rotations R (eq. 1).
    """
    if not minima.is_free:
        return 0
    matrix = np.empty((4, 4))
    nearest = 0
    best = -np.inf
    for index in range(len(minima.positions)):
        overlap = _overlap(x, minima.positions[index], minima.masses, matrix)
        if overlap > best:
            nearest = index
            best = overlap
    rigid.fill_overlap(x, minima.positions[nearest], minima.masses, matrix)
    for i in range(4 if minima.is_linear else 0):  # a line keeps its last turn about its axis
        for j in range(4):
            matrix[i, j] += 1e-7 * best * quaternion[i] * quaternion[j]
    rigid.top_eigenvector(matrix, quaternion)
    return nearest
