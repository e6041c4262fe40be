"""Unrestricted orbitals, for any program. Orbitals are columns over the atomic basis."""

from __future__ import annotations

from typing import Any

import numpy as np

_SHIFT = 0.25  # hartree


def weakest_bond(positions: Any, radii: Any) -> tuple[int, int]:
    """The longest link, for its atoms' sizes, in the shortest tree that joins all atoms."""
    strain = np.linalg.norm(positions[:, None] - positions, axis=-1) / np.add.outer(radii, radii)
    joined, links = [0], [(0.0, 0, 0)]
    while len(joined) < len(radii):
        links.append(
            min((strain[i, j], i, j) for i in joined for j in range(len(radii)) if j not in joined)
        )
        joined.append(links[-1][2])
    return max(links)[1:]


def _power(matrix: Any, exponent: float) -> Any:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** exponent


def broken_guess(fock: Any, density: Any, overlap: Any, one: Any, two: Any) -> list[Any]:
    """Orbitals of each spin, with one bond's electrons pushed to its two ends.

    `fock` and `density` are those of free atoms. `one` and `two` select the basis functions of
    the bond's atoms. Mixing the highest and the lowest orbital instead can pick a lone pair.
    """
    left, right = (_power(density[np.ix_(own, own)], 0.5) for own in (one, two))
    u, _, v = np.linalg.svd(left.T @ overlap[np.ix_(one, two)] @ right)
    push = np.zeros(fock.shape)
    for sign, own, hybrid in ((1, one, left @ u[:, 0]), (-1, two, right @ v[0])):
        reach = overlap[:, own] @ hybrid
        push += sign * _SHIFT * np.outer(reach, reach) / (reach[own] @ hybrid)
    basis = _power(overlap, -0.5)
    return [basis @ np.linalg.eigh(basis.T @ (fock + sign * push) @ basis)[1] for sign in (1, -1)]


def s_squared(alpha: Any, beta: Any, overlap: Any) -> float:
    half = (alpha.shape[1] - beta.shape[1]) / 2
    return float(half * (half + 1) + beta.shape[1] - np.sum((alpha.T @ overlap @ beta) ** 2))
