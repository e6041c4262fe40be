"""Exact averages of discretised path integrals in one dimension, by transfer matrices."""

import numpy as np

GRID = np.linspace(-5, 5, 601)
CURVES = {
    "harmonic": (GRID**2 / 2, GRID),
    "double-well": (32 * (GRID**2 - 0.25) ** 2, 128 * GRID * (GRID**2 - 0.25)),
}


def _levels(model, mass, temperature, beads, order):
    step, (potential, slope) = 1 / (temperature * beads), CURVES[model]
    potential = potential + (order == 4) * (step * slope) ** 2 / (24 * mass)
    springs = np.exp(-mass * np.subtract.outer(GRID, GRID) ** 2 / (2 * step))
    ends = np.exp(-step * potential / 2)
    norm = (GRID[1] - GRID[0]) * np.sqrt(mass / (2 * np.pi * step))
    return np.linalg.eigh(norm * np.outer(ends, ends) * springs)


def free_energy(model, mass, temperature, beads, order=2):
    return -temperature * np.log(
        np.sum(_levels(model, mass, temperature, beads, order)[0] ** beads)
    )


def kinetic_energy(model, temperature, beads, order=2):
    """For mass 1, as -m dA/dm."""
    light, heavy = (free_energy(model, m, temperature, beads, order) for m in (0.999, 1.001))
    return (light - heavy) / 0.002


def density(model, temperature, beads):
    """The probability of each point of the grid, for mass 1."""
    values, vectors = _levels(model, 1.0, temperature, beads, 2)
    return vectors**2 @ values**beads / np.sum(values**beads)
