"""Fluctuating charges. Equation numbers are those of Iftimie et al. (2000).

Sites are ordered by molecule. `starts` has each molecule's first site, and then their number.
"""

import math

from farm.arrays import Floats, Integers
from farm.compiled import kernel
from farm.vectors import add_to, difference, dot, row


@kernel
def klopman_ohno(sites: Floats, hardness: Floats, couplings: Floats) -> None:
    """Eq. 19, below the diagonal. On it go the radii 1 / (2 J_ii)."""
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
    couplings: Floats,
    near: Integers,
    electronegativity: Floats,
    hardness: Floats,
    starts: Integers,
    totals: Floats,
    molecules: tuple[int, int],
    is_isolated: bool,
    matrix: Floats,
    charges: Floats,
    wanted: bool,
) -> float:
    """Eq. 14 under eq. 15, for a range of molecules. Isolated, only near sites are coupled."""
    first, last = molecules
    base, count = starts[first], starts[last] - starts[first]
    size = count + last - first
    for i in range(count):
        for j in range(i):
            is_coupled = not is_isolated or near[(base + i) * len(couplings) + base + j]
            matrix[i, j] = couplings[base + i, base + j] if is_coupled else 0.0
        matrix[i, i], matrix[size, i] = 2 * hardness[base + i], electronegativity[base + i]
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
    sites: Floats,
    near: Integers,
    electronegativity: Floats,
    hardness: Floats,
    starts: Integers,
    totals: Floats,
    couplings: Floats,
    matrix: Floats,
    whole: Floats,
    isolated: Floats,
    gradient: Floats,
    wanted: bool,
) -> float:
    """Eq. 17. `couplings`, `matrix` and the charges `whole` and `isolated` are space."""
    klopman_ohno(sites, hardness, couplings)
    model = couplings, near, electronegativity, hardness, starts, totals
    energy = _minimise(*model, (0, len(totals)), False, matrix, whole, wanted)
    for molecule in range(len(totals)):  # eq. 18
        energy -= _minimise(*model, (molecule, molecule + 1), True, matrix, isolated, wanted)
    for i in range(len(sites) if wanted else 0):
        for j in range(i):
            product = whole[i] * whole[j] - near[i * len(sites) + j] * isolated[i] * isolated[j]
            apart = difference(row(sites, i), row(sites, j))
            add_to(gradient, i, -product * couplings[i, j] ** 3, apart)
            add_to(gradient, j, product * couplings[i, j] ** 3, apart)
    return energy
