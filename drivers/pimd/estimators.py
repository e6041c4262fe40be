"""Kinetic energy estimators for each atom. Equation numbers are those of Marsalek et al. (2014).

A path and its gradients are arrays (beads, atoms, dimensions).
"""

from typing import NamedTuple

import numpy as np

from drivers.pimd.switch import Masses
from farm.arrays import Floats
from farm.compiled import kernel

NAMES = ("primitive", "virial", "primitive_ti", "virial_ti")


@kernel
def primitive(path: Floats, atom: int, mass: float, beta: float) -> float:
    """Eq. 11."""
    beads, _, dimensions = path.shape
    stretch = 0.0
    for k in range(beads):
        for axis in range(dimensions):
            stretch += (path[k, atom, axis] - path[k - 1, atom, axis]) ** 2
    return float(beads / (2 * beta) * (dimensions - mass * stretch / beta))


@kernel
def virial(path: Floats, centroids: Floats, gradients: Floats, atom: int, beta: float) -> float:
    """Eq. 12."""
    beads, _, dimensions = path.shape
    work = 0.0
    for k in range(beads):
        for axis in range(dimensions):
            work += (path[k, atom, axis] - centroids[atom, axis]) * gradients[k, atom, axis]
    return float((dimensions / beta + work / beads) / 2)


@kernel
def takahashi_imada(gradients: Floats, atom: int, mass: float, beta: float) -> float:
    """One atom's share of eq. 16."""
    beads, _, dimensions = gradients.shape
    squares = 0.0
    for k in range(beads):
        for axis in range(dimensions):
            squares += gradients[k, atom, axis] ** 2
    return float(squares * beta**2 / (24 * mass * beads**3))


class Columns(NamedTuple):
    """Where a sample's values go. Those from `primitive_ti` on carry the weight of eq. 17."""

    potential: int
    conserved: int
    square: int  # of the primitive dA/dlambda
    primitive: int  # the first of one for each atom, like the next
    virial: int
    coordinates: int
    weight: int
    primitive_ti: int
    square_ti: int
    bend_ti: int  # the term that V_TI adds to the second derivative
    total: int

    @classmethod
    def of(cls, atoms: int, coordinates: int) -> "Columns":
        widths = [0, 1, 1, 1, atoms, atoms, coordinates, 1, atoms, 1, 1]
        return cls(*np.cumsum(widths).tolist())


@kernel
def measure(
    columns: Columns,
    masses: Masses,
    beta: float,
    path: Floats,
    centroids: Floats,
    gradients: Floats,
    values: Floats,
) -> float:
    """Fill in a sample's estimators. Returns the logarithm of its weight."""
    correction = slope = slope_ti = 0.0
    for atom in range(len(centroids)):
        mass, rate = masses.values[atom], masses.slopes[atom]
        kinetic, share = (
            primitive(path, atom, mass, beta),
            takahashi_imada(gradients, atom, mass, beta),
        )
        values[columns.primitive + atom] = kinetic
        values[columns.virial + atom] = virial(path, centroids, gradients, atom, beta)
        values[columns.primitive_ti + atom] = kinetic + share  # eq. 19
        values[columns.bend_ti] += 2 * rate**2 * share
        slope, slope_ti = slope - rate * kinetic, slope_ti - rate * (kinetic + share)
        correction += share
    values[columns.square], values[columns.square_ti] = slope**2, slope_ti**2
    return -beta * correction


def kinetic_energies(columns: Columns, means: Floats) -> Floats:
    """(rows, estimators, atoms), in the order of NAMES. The last is eq. 22."""
    atoms = columns.virial - columns.primitive
    second, centroid, fourth = (
        means[:, first : first + atoms]
        for first in (columns.primitive, columns.virial, columns.primitive_ti)
    )
    return np.stack([second, centroid, fourth, centroid + fourth - second], axis=1)


def second_derivatives(
    columns: Columns, masses: Masses, beta: float, freedom: int, means: Floats
) -> Floats:
    """Eq. A.6 for many atoms, at second and at fourth order. `freedom` is dimensions x beads."""
    kinetic = kinetic_energies(columns, means)[:, [0, 2]]
    variances = means[:, [columns.square, columns.square_ti]] - (kinetic @ masses.slopes) ** 2
    free = freedom / (2 * beta) * np.sum(masses.slopes**2)
    derivatives = free - kinetic @ masses.curvatures - beta * variances
    derivatives[:, 1] += means[:, columns.bend_ti]
    return np.asarray(derivatives)
