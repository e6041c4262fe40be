"""Fluctuating charges. Equation numbers are those of Iftimie et al. (2000).

Sites are ordered by molecule. `starts` has each molecule's first site, and then their number.
"""

import math
from typing import NamedTuple

from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel
from farm.kernels.vectors import add_to, difference, dot, row


class ChargeModel(NamedTuple):
    near: Integers  # (sites, sites), flattened: 1 within three bonds
    electronegativity: Floats
    hardness: Floats
    starts: Integers
    totals: Floats  # each molecule's charge


class ChargeSpace(NamedTuple):
    """Working space."""

    couplings: Floats
    matrix: Floats
    whole: Floats  # the charges in the whole system
    isolated: Floats  # and in each molecule alone


@kernel
def klopman_ohno(sites: Floats, hardness: Floats, couplings: Floats) -> None:
    """Fill in the screened Coulomb couplings below the diagonal, and the radii on it (eq. 19).

    J_ij = 1 / sqrt(r^2 + (a_i + a_j)^2),  with the radii  a_i = 1 / (2 J_ii)
    """
    for i in range(len(sites)):
        radius = couplings[i, i] = 0.5 / hardness[i]
        for j in range(i):
            apart = difference(row(sites, i), row(sites, j))
            couplings[i, j] = 1 / math.sqrt(dot(apart, apart) + (radius + couplings[j, j]) ** 2)


@kernel
def _eliminate(matrix: Floats, size: int) -> float:
    """Factor the lower triangle of a quadratic form that is bordered by its linear term.

    Returns the form's stationary value. The factors go above the diagonal.
    """
    for i in range(size + 1):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[k, j]
            matrix[i, j] = total
            if j < i:
                matrix[j, i] = total * matrix[j, j]
            elif i < size:
                matrix[i, i] = 1 / total
    return float(matrix[size, size] / 2)


@kernel
def _minimise(
    model: ChargeModel,
    space: ChargeSpace,
    molecules: tuple[int, int],
    is_isolated: bool,
    wanted: bool,
) -> float:
    """The least electrostatic energy of a range of molecules, each of fixed total charge.

        E = sum_i (chi_i q_i + J_ii q_i^2) + sum_(i<j) J_ij q_i q_j        (eqs. 14 and 15)

    In an isolated molecule only near sites are coupled. The charges are found only if `wanted`.
    """
    near, electronegativity, hardness, starts, totals = model
    couplings = space.couplings
    matrix = space.matrix
    charges = space.isolated if is_isolated else space.whole
    first, last = molecules
    base = starts[first]
    count = starts[last] - starts[first]
    size = count + last - first
    for i in range(count):
        for j in range(i):
            is_coupled = not is_isolated or near[(base + i) * len(couplings) + base + j]
            matrix[i, j] = couplings[base + i, base + j] if is_coupled else 0.0
        matrix[i, i] = 2 * hardness[base + i]
        matrix[size, i] = electronegativity[base + i]
    for molecule in range(first, last):
        at = count + molecule - first
        for j in range(at + 1):
            matrix[at, j] = j < count and starts[molecule] <= base + j < starts[molecule + 1]
        matrix[size, at] = -totals[molecule]
    matrix[size, size] = 0.0
    energy = _eliminate(matrix, size)
    for i in range(size - 1 if wanted else -1, -1, -1):
        total = -matrix[i, size]
        for j in range(i + 1, size):
            total -= matrix[i, j] * matrix[size, j]
        matrix[size, i] = total
        if i < count:
            charges[base + i] = total
    return energy


@kernel
def electrostatic_energy(
    sites: Floats, model: ChargeModel, space: ChargeSpace, gradient: Floats, wanted: bool
) -> float:
    """The energy of all charges, less that of each molecule on its own (eqs. 17 and 18).

    If it is `wanted`, its gradient on the sites is added.
    """
    near = model.near
    molecules = len(model.totals)
    couplings, _, whole, isolated = space
    klopman_ohno(sites, model.hardness, couplings)
    energy = _minimise(model, space, (0, molecules), False, wanted)
    for molecule in range(molecules):
        energy -= _minimise(model, space, (molecule, molecule + 1), True, wanted)
    for i in range(len(sites) if wanted else 0):
        for j in range(i):
            product = whole[i] * whole[j] - near[i * len(sites) + j] * isolated[i] * isolated[j]
            apart = difference(row(sites, i), row(sites, j))
            add_to(gradient, i, -product * couplings[i, j] ** 3, apart)
            add_to(gradient, j, product * couplings[i, j] ** 3, apart)
    return energy
