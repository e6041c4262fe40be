"""The atoms that symmetry makes alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import spglib

from farm.chemistry.system import System

_SAME_DISTANCE = 0.02  # bohr


def grouped(atoms: Sequence[int], are_alike: Callable[[int, int], bool]) -> list[list[int]]:
    groups: list[list[int]] = []
    for atom in atoms:
        if group := next((group for group in groups if are_alike(group[0], atom)), None):
            group.append(atom)
        else:
            groups.append([atom])
    return groups


def symmetry_classes(system: System, atoms: list[int]) -> list[list[int]]:
    """In a crystal, by its space group. In a molecule, by each atom's distances from the others."""
    x = system.positions
    kinds = np.unique(system.masses, return_inverse=True)[1]
    if system.cell is not None:
        crystal: Any = system.cell, x @ np.linalg.inv(system.cell), kinds
        symmetry = spglib.get_symmetry_dataset(crystal, symprec=_SAME_DISTANCE, _throw=True)
        assert symmetry is not None
        orbits = symmetry.crystallographic_orbits
        return grouped(atoms, lambda a, b: orbits[a] == orbits[b])
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    rows = np.hstack([np.sort(distances[:, kinds == kind]) for kind in np.unique(kinds)])
    return grouped(atoms, lambda a, b: np.abs(rows[a] - rows[b]).max() < _SAME_DISTANCE)
