"""The frozen core, defined once so that every program freezes the same orbitals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Sequence

import numpy as np

from farm.child.calculator import BadJob

if TYPE_CHECKING:
    from farm.basics.arrays import Floats

# The electrons in an atom's core, from each atomic number on. The core is the preceding noble gas
# only where that gas's outer shell lies well below the 2s of oxygen and fluorine. Elsewhere the two
# mix, and the outer shell is correlated.
_CORES = {
    1: 0,
    3: 2,  # Li to Na: [He]
    12: 10,  # Mg to Ni: [Ne]
    29: 18,  # Cu to Kr: [Ar]
    37: 28,  # Rb to Pd: [Ar] 3d
    47: 36,  # Ag to Xe: [Kr]
    55: 46,  # Cs to Hg: [Kr] 4d
    81: 68,  # Tl to Rn: [Xe] 4f
    87: 78,  # Fr and beyond: [Xe] 4f 5d
}
_PURE = 0.9  # the least share of a frozen orbital that must lie in the atoms' cores
_ADVICE = "write frozen_core = false, or a number of orbitals"


def core_size(number: int, removed: int) -> int:
    """An atom's core orbitals, less those whose electrons a core potential has `removed`."""
    electrons = _CORES[max(first for first in _CORES if first <= number)]
    return max(0, electrons - removed) // 2


def frozen_count(setting: bool | int, core_sizes: Sequence[int]) -> int:
    return sum(core_sizes) if setting is True else int(setting)


def _core_shares(fock: Floats, overlap: Floats, owners: Any, sizes: Sequence[int]) -> Floats:
    """The matrix Q for which c Q c is the share of an orbital c that lies in the atoms' cores.

    An atom's core orbitals are the lowest levels of the Fock matrix among its own functions.
    """
    cores = []
    for atom in np.flatnonzero(sizes).tolist():
        on_atom = owners == atom
        norms, vectors = np.linalg.eigh(overlap[np.ix_(on_atom, on_atom)])
        orthonormal = np.zeros((len(overlap), int(np.sum(norms > 1e-8))))
        orthonormal[on_atom] = vectors[:, norms > 1e-8] / np.sqrt(norms[norms > 1e-8])
        levels = np.linalg.eigh(orthonormal.T @ fock @ orthonormal)[1]
        cores.append(orthonormal @ levels[:, : sizes[atom]])
    core = np.hstack(cores)
    reach = overlap @ core
    return np.asarray(reach @ np.linalg.solve(core.T @ reach, reach.T))


def core_orbitals(
    orbitals: Floats,
    levels: Floats,
    occupied: int,
    overlap: Floats,
    owners: Any,
    sizes: Sequence[int],
) -> list[int]:
    """Which of one spin's orbitals are the core, by their character and not by their energy.

    `owners` has the atom of each basis function, and `sizes` each atom's core orbitals.
    """
    count = sum(sizes)
    if count == 0 or count >= occupied:
        return list(range(min(count, occupied)))
    fock = overlap @ (orbitals * levels) @ orbitals.T @ overlap
    filled = orbitals[:, :occupied]
    shares = np.sum(filled * (_core_shares(fock, overlap, owners, sizes) @ filled), axis=0)
    core = np.argsort(-shares, kind="stable")[:count]
    if shares[core[-1]] < _PURE:
        raise BadJob(
            f"frozen_core: core and valence mix in this molecule. Orbital {core[-1] + 1}, at "
            f"{levels[core[-1]]:.2f} hartree, is only {shares[core[-1]]:.0%} core; {_ADVICE}"
        )
    return sorted(map(int, core))


def check_lowest(core: Sequence[int], levels: Floats) -> None:
    """For a program that can freeze only the lowest orbitals."""
    if outside := sorted(set(range(len(core))) - set(core)):
        raise BadJob(
            f"frozen_core: orbital {outside[0] + 1}, at {levels[outside[0]]:.2f} hartree, is "
            f"outside the core but lies below a core orbital, and would be frozen in its place; "
            f"use PySCF, which freezes by character, or {_ADVICE}"
        )
