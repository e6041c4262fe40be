"""One atom's quantum kinetic energy, from one path (Marsalek et al., 2014).

A path and its gradients are arrays (beads, atoms, dimensions). Below, P is the number of beads, d
that of dimensions, and hbar = 1.
"""

from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel


@kernel
def find_centroids(path: Floats, centroids: Floats) -> None:
    """Fill in each atom's mean position over the beads."""
    for atom in range(path.shape[1]):
        for axis in range(path.shape[2]):
            total = 0.0
            for bead in range(len(path)):
                total += path[bead, atom, axis]
            centroids[atom, axis] = total / len(path)


@kernel
def primitive(path: Floats, atom: int, mass: float, beta: float) -> float:
    """The primitive estimator of the kinetic energy, from the springs alone (eq. 11).

    K = P d / (2 beta) - m P / (2 beta^2) sum_k |r_k - r_(k-1)|^2
    """
    beads, _, dimensions = path.shape
    stretch = 0.0
    for k in range(beads):
        for axis in range(dimensions):
            stretch += (path[k, atom, axis] - path[k - 1, atom, axis]) ** 2
    return float(beads / (2 * beta) * (dimensions - mass * stretch / beta))


@kernel
def virial(path: Floats, centroids: Floats, gradients: Floats, atom: int, beta: float) -> float:
    """The centroid virial estimator of the kinetic energy, which is less noisy (eq. 12).

    K = d / (2 beta) + 1 / (2 P) sum_k (r_k - r_centroid) . dV/dr_k
    """
    beads, _, dimensions = path.shape
    work = 0.0
    for k in range(beads):
        for axis in range(dimensions):
            work += (path[k, atom, axis] - centroids[atom, axis]) * gradients[k, atom, axis]
    return float((dimensions / beta + work / beads) / 2)


@kernel
def takahashi_imada(gradients: Floats, atom: int, mass: float, beta: float) -> float:
    """One atom's share of the potential that makes a path integral fourth order (eq. 16).

    V_TI = beta^2 / (24 m P^3) sum_k |dV/dr_k|^2
    """
    beads, _, dimensions = gradients.shape
    squares = 0.0
    for k in range(beads):
        for axis in range(dimensions):
            squares += gradients[k, atom, axis] ** 2
    return float(squares * beta**2 / (24 * mass * beads**3))
