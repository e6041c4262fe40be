"""From a supercell's phonons to the infinite crystal's.

Each force constant is given to the nearest images of its two atoms (Parlinski et al., 1997).
The dynamical matrix is then known at every wave vector.
"""

import itertools
import math

import numpy as np

from drivers.common.structure.vibrations import mass_weighted
from farm.basics.arrays import Floats
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM

_WIDTH = 30 * ANGSTROM  # the mesh of wave vectors stands for a crystal that is at least this wide
_TIED = 0.02  # bohr, between the distances of images that share a force constant
_STEPS = np.array([*itertools.product((-1, 0, 1), repeat=3)])  # to the cells around one
_FALL = 5.0
_OF_SHIFT = 0.25  # counts as an error, for the force constants that lie between the nearest images


class InfiniteCrystal:
    """`hessian` is the cell's, at the `positions`."""

    def __init__(self, system: System, positions: Floats, hessian: Floats) -> None:
        cell = system.lattice[:3]
        apart = positions - positions[:, None]
        steps = _STEPS - np.rint(apart @ np.linalg.inv(cell))[:, :, None]
        distances = np.linalg.norm(apart[:, :, None] + steps @ cell, axis=3)
        is_nearest = distances < distances.min(axis=2, keepdims=True) + _TIED
        shares = is_nearest / is_nearest.sum(axis=2, keepdims=True)
        weighted = mass_weighted(hessian, system.masses)
        self._in_cell = _modes(weighted)
        self._on_mesh = []
        for wave in _mesh(cell):
            phases = np.sum(shares * np.exp(2j * np.pi * steps @ wave), axis=2)
            self._on_mesh.append(_modes(weighted * np.kron(phases, np.ones((3, 3)))))
        self._masses = system.masses
        self._pull_of_images = _pull_of_images(
            cell, hessian, distances.min(axis=2), is_nearest.sum(axis=2)
        )

    def ln_beta_change(self, final: Floats, temperature: float) -> tuple[Floats, Floats]:
        """For each atom, the infinite crystal's harmonic ln beta less the cell's, and its error.

        To first order, ln beta is the quantum part of K / kT, times 1 - m / m'.
        """
        in_cell = _quantum_kinetic(*self._in_cell, temperature)
        infinite = np.mean([_quantum_kinetic(*modes, temperature) for modes in self._on_mesh], 0)
        error = np.hypot(_OF_SHIFT * (infinite - in_cell), self._pull_of_images * infinite)
        factors = 1 - self._masses / final
        return factors * (infinite - in_cell), np.abs(factors) * error


def _mesh(cell: Floats) -> Floats:
    """Monkhorst and Pack's, in fractions, with one of each two wave vectors that are opposite."""
    counts = [2 * math.ceil(_WIDTH / length / 2) for length in np.linalg.norm(cell, axis=1)]
    axes = [(np.arange(count) + 0.5) / count - 0.5 for count in counts]
    return np.array([wave for wave in itertools.product(*axes) if wave[0] > 0])


def _modes(matrix: Floats) -> tuple[Floats, Floats]:
    """The frequencies, and each atom's share of each mode."""
    squares, vectors = np.linalg.eigh(matrix)
    shares = (np.abs(vectors) ** 2).reshape(-1, 3, len(squares)).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0)), shares


def _quantum_kinetic(frequencies: Floats, shares: Floats, temperature: float) -> Floats:
    """Each atom's K / kT - 3/2."""
    u = frequencies / (2 * temperature) + 1e-9
    return np.asarray(shares @ (u / np.tanh(u) - 1) / 2)


def _pull_of_images(cell: Floats, hessian: Floats, distances: Floats, images: Floats) -> Floats:
    """The share of each atom's stiffness that its own images hide, since they move along with it.

    It is judged by the cell's furthest force constants, whose traces are taken to fall as
    1/r^5. Those of the slower dipolar ones vanish.
    """
    count = len(distances)
    traces = np.trace(hessian.reshape(count, 3, count, 3), axis1=1, axis2=3)
    lengths = np.linalg.norm(_STEPS[_STEPS.any(axis=1)] @ cell, axis=1)
    is_far = distances > 0.45 * lengths.min()
    strengths = is_far * (traces / images * distances**_FALL) ** 2
    typical = np.sqrt(strengths.sum(axis=1) / np.maximum(is_far.sum(axis=1), 1))
    nearest = lengths[lengths < 1.1 * lengths.min()]
    return np.asarray(typical * np.sum(nearest**-_FALL) / np.abs(traces.diagonal()).clip(1e-12))
