"""Kinetic energy estimators for each atom. Equation numbers are those of Marsalek et al. (2014).

A path and its gradients are arrays (beads, atoms, dimensions).
"""

from typing import NamedTuple

import numpy as np

from drivers.common.rings.estimators import primitive, virial
from drivers.common.rings.switch import Masses
from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel

NAMES = ("primitive", "virial", "primitive_ti", "virial_ti")


class Columns(NamedTuple):
    """Where a sample's values go. Those from `primitive_ti` on carry the fourth-order weight."""

    potential: int
    conserved: int
    square: int  # of the primitive dA/dlambda
    primitive: int  # the first of one for each atom, like the next
    virial: int
    coordinates: int
    weight: int
    primitive_ti: int
    square_ti: int
    curvature_ti: int  # the term that V_TI adds to the second derivative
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
    shares: Floats,
    values: Floats,
) -> float:
    """Fill in a sample's estimators, and return the logarithm of its fourth-order weight.

    The weight is exp(-beta V_TI), with V_TI the sum of the `shares` (eq. 17). An atom's
    fourth-order primitive estimator is the second-order one plus its own share of V_TI (eq. 19).
    """
    correction = derivative = derivative_ti = 0.0
    for atom in range(len(centroids)):
        mass, rate = masses.values[atom], masses.log_derivatives[atom]
        kinetic = primitive(path, atom, mass, beta)
        share = shares[atom]
        values[columns.primitive + atom] = kinetic
        values[columns.virial + atom] = virial(path, centroids, gradients, atom, beta)
        values[columns.primitive_ti + atom] = kinetic + share
        values[columns.curvature_ti] += 2 * rate**2 * share
        derivative -= rate * kinetic
        derivative_ti -= rate * (kinetic + share)
        correction += share
    values[columns.square], values[columns.square_ti] = derivative**2, derivative_ti**2
    return -beta * correction


def kinetic_energies(columns: Columns, means: Floats) -> Floats:
    """Each atom's kinetic energy by each estimator: (rows, estimators in NAMES' order, atoms).

    The fourth-order virial value is the virial one plus the difference between the two primitive
    ones, which needs no second derivatives of the potential (eq. 22).
    """
    atoms = columns.virial - columns.primitive
    second, centroid, fourth = (
        means[:, first : first + atoms]
        for first in (columns.primitive, columns.virial, columns.primitive_ti)
    )
    return np.stack([second, centroid, fourth, centroid + fourth - second], axis=1)


def second_derivatives(
    columns: Columns, masses: Masses, beta: float, freedom: int, means: Floats
) -> Floats:
    """d2A/dlambda2 at second and at fourth order: eq. A.6, for many atoms.

        d P / (2 beta) sum (m' / m)^2 - sum K m'' / m - beta var(dA/dlambda)

    The sums are over atoms, with the primitive estimator for K. `freedom` is d P.
    """
    kinetic = kinetic_energies(columns, means)[:, [0, 2]]
    variances = (
        means[:, [columns.square, columns.square_ti]] - (kinetic @ masses.log_derivatives) ** 2
    )
    free = freedom / (2 * beta) * np.sum(masses.log_derivatives**2)
    derivatives = free - kinetic @ masses.curvatures - beta * variances
    derivatives[:, 1] += means[:, columns.curvature_ti]
    return np.asarray(derivatives)
