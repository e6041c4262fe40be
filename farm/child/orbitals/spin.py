"""Unrestricted orbitals, for any program. Orbitals are columns over the atomic basis."""

from __future__ import annotations

from typing import Any

import numpy as np

_BOND_SHIFT, _SIDE_SHIFT = 0.25, 0.1  # hartree
TRIAL_CYCLES, TRIAL_TOLERANCE = 30, 1e-5  # enough of an SCF to tell which guess is the lower


def _weakest_link(positions: Any, radii: Any) -> tuple[int, int, list[int]]:
    """The longest link, for its atoms' sizes, in the shortest tree that joins all atoms.

    Returns its two ends, and all the atoms on the second one's side.
    """
    strain = np.linalg.norm(positions[:, None] - positions, axis=-1) / np.add.outer(radii, radii)
    joined = [0]
    links = [(0.0, 0, 0)]
    while len(joined) < len(radii):
        links.append(
            min((strain[i, j], i, j) for i in joined for j in range(len(radii)) if j not in joined)
        )
        joined.append(links[-1][2])
    _, one, two = max(links)
    side = [two]
    for _, parent, atom in links[1:]:
        if parent in side:
            side.append(atom)
    return one, two, side


def _power(matrix: Any, exponent: float) -> Any:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** exponent


def _along_bond(density: Any, overlap: Any, one: Any, two: Any) -> Any:
    """A potential of opposite signs on the hybrids of two atoms that overlap most."""
    left, right = (_power(density[np.ix_(on_atom, on_atom)], 0.5) for on_atom in (one, two))
    u, _, v = np.linalg.svd(left.T @ overlap[np.ix_(one, two)] @ right)
    push = np.zeros(overlap.shape)
    for sign, on_atom, hybrid in ((1, one, left @ u[:, 0]), (-1, two, right @ v[0])):
        reach = overlap[:, on_atom] @ hybrid
        push += sign * _BOND_SHIFT * np.outer(reach, reach) / (reach[on_atom] @ hybrid)
    return push


def _between_sides(overlap: Any, is_on_side: Any) -> Any:
    """A potential of opposite signs on two parts of the basis, after Lowdin's orthogonalisation."""
    factor = _power(overlap, 0.25)
    root = factor @ factor.T
    return root * np.where(is_on_side, _SIDE_SHIFT, -_SIDE_SHIFT) @ root


def broken_guesses(
    fock: Any, density: Any, overlap: Any, owners: Any, positions: Any, radii: Any
) -> list[list[Any]]:
    """Two sets of orbitals of each spin, with the spins pushed apart across the weakest link.

    `fock` and `density` are those of free atoms, and `owners` has each basis function's atom. The
    first push is on all of each side, and leaves the radicals' orbitals to the SCF: the link may be
    a mere contact, as in OH...OH. The second is on the link's own hybrids, and is strong enough for
    a polar bond. Mixing the highest and the lowest orbital instead can pick a lone pair.
    """
    one, two, side = _weakest_link(positions, radii)
    ends = np.flatnonzero(owners == one), np.flatnonzero(owners == two)
    pushes = _between_sides(overlap, np.isin(owners, side)), _along_bond(density, overlap, *ends)
    basis = _power(overlap, -0.5)
    return [
        [basis @ np.linalg.eigh(basis.T @ (fock + sign * push) @ basis)[1] for sign in (1, -1)]
        for push in pushes
    ]


def s_squared(alpha: Any, beta: Any, overlap: Any) -> float:
    half = (alpha.shape[1] - beta.shape[1]) / 2
    return float(half * (half + 1) + beta.shape[1] - np.sum((alpha.T @ overlap @ beta) ** 2))
