"""A kinetic energy estimator that has no noise in a harmonic well.

For any field phi of the beads' positions, phi . grad U - kT div phi has a mean of zero, where U is
the ring polymer's energy. That is a control variate. Here phi is linear in the ring's normal modes
q_k, with the Hessian h at the centroid. In mass-weighted coordinates, it turns the centroid virial
estimator of an atom's kinetic energy into

    K = d kT / 2 + 1/2 sum_k [kT tr S h / D_k + q_k . S (w_k^2 / D_k) (f_k - h q_k)]

The sum is over all modes but the centroid, with the frequencies w_k and the gradients f_k. S picks
the atom's d coordinates, and D_k = w_k^2 + h. The mean is the same for any h that depends on the
centroid alone, so a poor Hessian costs precision and never truth.

Arrays are (paths, beads, atoms, dimensions).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.common.rings.dynamics import Ring
from drivers.common.rings.modes import Variables, spring_frequencies
from drivers.common.structure.vibrations import mass_weighted
from farm.basics.arrays import Floats
from farm.kernels.potential import Potential, predict

_STEP = 2e-5  # of finite differences, as a share of the free ring's size
_SOFTEST = -0.3  # of the slowest spring's squared frequency, so that D_k stays positive


@functools.lru_cache(16)
def _to_modes(beads: int) -> Floats:
    """The matrix from a ring's beads to all its normal modes but the centroid."""
    return Variables.normal(beads, 1.0).waves[1:] / beads


def fourth_order_factor(beads: int, beta: float) -> float:
    """The c with which a bead's potential is V + c |grad V|^2 / m (Takahashi and Imada, 1984)."""
    return beta**2 / (24 * beads**2)


def fourth_order_shares(ring: Ring, squares: Floats) -> Floats:
    """Each atom's share of the mean of that term, from the squares of the gradients."""
    factor = fourth_order_factor(len(ring.times), ring.beta)
    return np.asarray(factor * squares.sum(axis=3).mean(axis=1) / ring.masses.values)


def _gradients(potential: Potential, positions: Floats) -> Floats:
    found = predict(potential, positions.reshape(-1, *positions.shape[2:]))[1]
    return found.reshape(positions.shape)


def fourth_order_gradients(
    ring: Ring, potential: Potential, paths: Floats, gradients: Floats, along: Floats
) -> Floats:
    """2 c H g / m for each bead, by one step in that direction, where g is `along`.

    With the potential's own `gradients` for g, this is the gradient of c |grad V|^2 / m.
    """
    accelerations = along / ring.masses.values[:, None]
    sizes = np.sqrt((along * accelerations).sum(axis=(2, 3), keepdims=True))
    step = _STEP * np.sqrt(ring.beta) / (sizes + 1e-30)
    changes = _gradients(potential, paths + step * accelerations) - gradients
    return np.asarray(2 * fourth_order_factor(len(ring.times), ring.beta) * changes / step)


class Curvature(NamedTuple):
    """Mass-weighted Hessians: one for each path, or one for all."""

    squares: Floats  # (Hessians, modes), of the frequencies
    vectors: Floats  # (Hessians, coordinates, modes)

    @classmethod
    def fixed(cls, ring: Ring, hessian: Floats) -> "Curvature":
        return cls(*np.linalg.eigh(mass_weighted(hessian, ring.masses.values)[None]))

    @classmethod
    def at_centroids(cls, ring: Ring, potential: Potential, paths: Floats) -> "Curvature":
        roots = np.sqrt(ring.masses.values)[:, None]
        size = paths[0, 0].size
        step = _STEP * np.sqrt(ring.beta)
        shifts = step * np.eye(size + 1, size).reshape(-1, *paths.shape[2:]) / roots
        # A centroid may lie outside a fitted surface's data, which is no cause for its warning.
        potential = potential._replace(parameters=potential.parameters.copy())
        moved = _gradients(potential, paths.mean(axis=1, keepdims=True) + shifts) / roots
        hessians = np.nan_to_num(moved[:, :-1] - moved[:, -1:]).reshape(-1, size, size) / step
        return cls(*np.linalg.eigh((hessians + hessians.swapaxes(1, 2)) / 2))


class LocalHarmonic:
    """Some paths, each in the normal modes of its Hessian."""

    def __init__(self, ring: Ring, curvature: Curvature, paths: Floats) -> None:
        _, beads, _, self._dimensions = paths.shape
        self._beta = ring.beta
        self._roots = np.sqrt(ring.masses.values)[:, None]
        self._springs = spring_frequencies(beads, ring.beta)[1:, None] ** 2
        self._factor = fourth_order_factor(beads, ring.beta)
        self._vectors = curvature.vectors
        self._squares = np.maximum(curvature.squares, _SOFTEST * self._springs[0])[:, None]
        self._cartesian = self._modes(paths * self._roots)
        self._displacements = self._cartesian @ self._vectors

    @staticmethod
    def _modes(values: Floats) -> Floats:
        count, beads = values.shape[:2]
        return _to_modes(beads) @ values.reshape(count, beads, -1)

    def _per_atom(self, values: Floats) -> Floats:
        return np.asarray(values.reshape(*values.shape[:-1], -1, self._dimensions).sum(axis=-1))

    def kinetic(self, gradients: Floats, order: int, scales: Sequence[float]) -> Floats:
        """Each atom's K: (scales, paths, atoms). `gradients` are those of that order's potential.

        h is each of the `scales` times the Hessian. With 0, this is the centroid virial estimator.
        """
        h = np.multiply.outer(scales, self._squares)
        h = h * (1 + 2 * self._factor * h) if order == 4 else h
        softness = self._springs / (self._springs + h)
        anharmonic = self._modes(gradients / self._roots) @ self._vectors - h * self._displacements
        to_cartesian = self._vectors.swapaxes(1, 2)
        rest = (self._cartesian * ((softness * anharmonic) @ to_cartesian)).sum(axis=2)
        harmonic = (1 + (1 - softness).sum(axis=2, keepdims=True)) @ to_cartesian**2
        return self._per_atom(harmonic[:, :, 0] / self._beta + rest) / 2

    def primitive(self) -> Floats:
        """Each atom's primitive estimator."""
        springs = (self._springs * self._cartesian**2).sum(axis=1)
        return self._per_atom((len(self._springs) + 1) / self._beta - springs) / 2
