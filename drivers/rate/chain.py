"""A chain of beads in imaginary time, whose stationary action is an instanton.

    S = sum of |y_{i+1} - y_i|^2 / 2 dt + dt V(y_i)

Beads are the rows of `y`, in mass-weighted coordinates. A chain with free ends is both half of a
ring polymer that is folded on itself, and the kink between two wells. Its Hessian is banded.
"""

from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from drivers.common.structure.vibrations import rigid_motions
from drivers.rate.harmonic import ln_rigid
from farm.basics.arrays import Floats
from farm.scheduling.surfaces import Surface

_DISPLACEMENT = 1e-3  # bohr
_BORDER = 1e-4  # so small that the factorisation takes the border last, and keeps the band


def resampled(y: Floats, beads: int) -> Floats:
    """The same chain with more beads, from its cosine series."""
    return np.asarray(fft.idct(fft.dct(y, axis=0), n=beads, axis=0) * beads / len(y))


def springs(y: Floats) -> Floats:
    """The gradient of half the sum of the squared links."""
    return -np.diff(y, 2, axis=0, prepend=y[:1], append=y[-1:])


def velocity(y: Floats) -> Floats:
    """The direction in which the beads move when the time is shifted, as a unit vector."""
    padded = np.vstack([y[:1], y, y[-1:]])
    along = (padded[2:] - padded[:-2]).ravel()
    return np.asarray(along / np.linalg.norm(along))


def matrix(hessians: Floats, step: float, is_odd: bool = False) -> Any:
    """dt times the action's Hessian. A ring's modes that are odd about its folds have their own."""
    beads, size, _ = hessians.shape
    diagonal = np.full(beads, 2.0)
    diagonal[[0, -1]] = 3.0 if is_odd else 1.0
    links = sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(beads, beads))
    blocks = sparse.bsr_array((step**2 * hessians, np.arange(beads), np.arange(beads + 1)))
    return sparse.kron(links, sparse.eye_array(size)) + blocks


def negative_modes(hessians: Floats, step: float, below: float) -> int:
    """Those of the even modes whose squared frequency is under -below, by Sylvester's law."""
    unit = np.eye(hessians.shape[1])
    count = 0
    carried = 0 * unit
    for bead, hessian in enumerate(hessians):
        links = 1 if bead in (0, len(hessians) - 1) else 2
        pivot = (links + step**2 * below) * unit + step**2 * hessian - carried
        count += int(np.sum(np.linalg.eigvalsh(pivot) < 0))
        carried = np.linalg.inv(pivot)
    return count


class Bordered:
    """A matrix, within the space that is orthogonal to some `rows`, such as its zero modes.

    With other `columns` and a `corner`, the last row is one more equation for one more unknown.
    """

    def __init__(
        self, inner: Any, rows: Floats, columns: Floats | None = None, corner: float = 0.0
    ) -> None:
        self._count = len(rows)
        if len(rows):
            beside = _BORDER * (rows if columns is None else columns).T
            last = np.diag([0.0] * (len(rows) - 1) + [_BORDER**2 * corner])
            inner = sparse.block_array([[inner, beside], [_BORDER * rows, last]])
        self._factors = splu(sparse.csc_array(inner), permc_spec="NATURAL", diag_pivot_thresh=0.01)

    def solve(self, right: Floats) -> tuple[Floats, float]:
        """The solution, in the shape of `right`, and the last unknown."""
        found = self._factors.solve(np.append(right, np.zeros(self._count)))
        return found[: right.size].reshape(right.shape), _BORDER * float(found[-1])

    @property
    def ln_determinant(self) -> float:
        """Of its size, if the rows are orthonormal."""
        whole = np.log(np.abs(self._factors.U.diagonal())).sum()
        return float(whole - 2 * self._count * np.log(_BORDER))


class Chains:
    """Those of one isotopologue on one surface. `shape` is that of a geometry."""

    def __init__(
        self, surface: Surface, masses: Floats, shape: tuple[int, ...], is_free: bool
    ) -> None:
        self._surface = surface
        self._masses = masses
        self._shape = shape
        self._is_free = is_free
        self._roots = np.sqrt(masses).repeat(shape[1])

    def weighted(self, x: Floats) -> Floats:
        return np.asarray(x.reshape(-1, len(self._roots)) * self._roots)

    def positions(self, y: Floats) -> Floats:
        return np.asarray(y / self._roots).reshape(-1, *self._shape)

    def evaluate(self, y: Floats) -> tuple[Floats, Floats]:
        found = self._surface.evaluate(self.positions(y))
        return found.energies, found.gradients.reshape(y.shape) / self._roots

    def hessians(self, y: Floats) -> Floats:
        """At every bead, from one batch of gradients."""
        steps = _DISPLACEMENT * self._roots
        moved = y[:, None, None] + np.multiply.outer([1, -1], np.diag(steps))
        gradients = self.evaluate(moved.reshape(-1, len(steps)))[1].reshape(moved.shape)
        hessians = (gradients[:, 0] - gradients[:, 1]) / (2 * steps[:, None])
        return np.asarray(hessians + hessians.swapaxes(1, 2)) / 2

    def rigid(self, y: Floats) -> Floats:
        """The translations and rotations of the whole chain, as orthonormal rows."""
        if not self._is_free:
            return np.empty((0, y.size))
        return rigid_motions(self.positions(y).reshape(-1, 3), np.tile(self._masses, len(y)))

    def ln_rigid(self, y: Floats, temperature: float) -> float:
        """Their classical partition function, with the beads' mean inertia."""
        if not self._is_free:
            return 0.0
        shared = np.tile(self._masses, len(y)) / len(y)
        return ln_rigid(self.positions(y).reshape(-1, 3), shared, temperature)

    def action(self, y: Floats, step: float, zero: float) -> float:
        """With the potential energy measured from `zero`."""
        potential = np.sum(self.evaluate(y)[0] - zero)
        return float(np.sum(np.diff(y, axis=0) ** 2) / (2 * step) + step * potential)

    def residual(self, y: Floats, step: float) -> Floats:
        """dt times the action's gradient."""
        return np.asarray(springs(y) + step**2 * self.evaluate(y)[1])
