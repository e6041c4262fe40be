"""Variables in which a ring polymer's springs decouple: normal modes, or staging variables.

Modes are arrays (coordinates, beads). A path is an array (beads, coordinates).
"""

from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel


def spring_frequencies(beads: int, beta: float) -> Floats:
    """Of a free ring's normal modes: w_k = 2 P kT sin(pi k / P)."""
    return np.asarray(2 * beads / beta * np.sin(np.pi * np.arange(beads) / beads))


class Variables(NamedTuple):
    """Mode k of a coordinate of mass m has the mass m * mass_factors[k], and its own frequency."""

    mass_factors: Floats
    frequencies: Floats
    waves: Floats  # (modes, beads), and symmetric; empty for staging

    @classmethod
    def normal(cls, beads: int, beta: float) -> "Variables":
        """The first mode is the centroid."""
        k = np.arange(beads)
        phases = 2 * np.pi * (np.outer(k, k) % beads) / beads
        waves = np.cos(phases) + np.sin(phases)  # the Hartley transform
        return cls(np.ones(beads), spring_frequencies(beads, beta), waves)

    @classmethod
    def staging(cls, beads: int, beta: float) -> "Variables":
        """The first variable is the first bead. All others have the chain frequency."""
        k = np.arange(beads)
        frequencies = np.where(k > 0, np.sqrt(beads) / beta, 0.0)
        return cls((k + 1) / np.maximum(k, 1), frequencies, np.empty((0, 0)))

    def from_path(self, path: Floats) -> Floats:
        if self.waves.size:
            return np.ascontiguousarray((self.waves @ path).T / len(path))
        k = np.arange(len(path))[:, None]
        modes = path - (k * np.roll(path, -1, axis=0) + path[0]) / (k + 1)
        modes[0] = path[0]
        return np.ascontiguousarray(modes.T)


@kernel
def _transform(rows: Floats, matrix: Floats, out: Floats) -> None:
    """out = rows @ matrix, by a loop whose rounding is the same for any number of threads."""
    for i in range(len(rows)):
        for k in range(len(matrix)):
            for j in range(len(matrix)):
                out[i, j] += rows[i, k] * matrix[k, j]


@kernel
def to_path(variables: Variables, modes: Floats, path: Floats) -> None:
    count, beads = modes.shape
    values = np.zeros((count, beads))
    if variables.waves.size:
        _transform(modes, variables.waves, values)
    else:
        for i in range(count):
            following = values[i, 0] = modes[i, 0]
            for k in range(beads - 1, 0, -1):
                following = values[i, k] = modes[i, k] + (k * following + modes[i, 0]) / (k + 1)
    for j in range(beads):
        for i in range(count):
            path[j, i] = values[i, j]


@kernel
def mode_forces(variables: Variables, gradients: Floats, on_centroid: Floats) -> Floats:
    """The forces from the beads' mean potential, and from a gradient on the centroid."""
    beads, count = gradients.shape
    on_beads, forces = np.empty((count, beads)), np.zeros((count, beads))
    for i in range(count):
        for j in range(beads):
            on_beads[i, j] = -(gradients[j, i] + on_centroid[i]) / beads
    if variables.waves.size:
        _transform(on_beads, variables.waves, forces)
        return forces
    for i in range(count):
        forces[i, 0] = on_beads[i, 0]
        for k in range(1, beads):
            forces[i, 0] += on_beads[i, k]
            forces[i, k] = on_beads[i, k] + (k - 1) / k * forces[i, k - 1]
    return forces


def harmonic_path(
    centre: Floats,
    hessian: Floats,
    masses: Floats,
    beta: float,
    beads: int,
    softest: float,
    rng: np.random.Generator,
) -> Floats:
    """A path from the harmonic ring-polymer distribution. `masses` has one for each coordinate.

    No mode is taken as softer than `softest`, since large straight steps would stretch bonds.
    """
    roots = np.sqrt(masses)
    squares, vectors = np.linalg.eigh(hessian / np.outer(roots, roots))
    springs = spring_frequencies(beads, beta)
    widths = (beta * (springs[:, None] ** 2 + np.maximum(np.abs(squares), softest**2))) ** -0.5
    modes = (rng.standard_normal(widths.shape) @ vectors * widths) @ vectors.T / roots
    spectrum = np.fft.fft(modes, axis=0)
    return np.asarray(centre.ravel() + spectrum.real - spectrum.imag)
