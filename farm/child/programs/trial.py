"""A job's settings are tried on three atoms, so that a program refuses them before any work."""

from __future__ import annotations

from typing import Any

import numpy as np

from farm.chemistry.molecule import Molecule

POSITIONS = np.array([[0.0, 0.0, 0.2], [0.0, 1.5, -0.9], [0.0, -1.4, -1.0]])


def stand_in(molecule: Molecule) -> Molecule:
    """Water for a closed shell, and NH2 for an open one."""
    if molecule.multiplicity == 1:
        return Molecule(("O", "H", "H"), 0, 1, 3)
    return Molecule(("N", "H", "H"), 0, 2, 3)


def in_a_small_basis(options: dict[str, Any], without: tuple[str, ...]) -> dict[str, Any]:
    """`without` names the program's own options that are about the real molecule.

    Psi4's density-fitted coupled cluster needs more empty orbitals than filled ones.
    """
    kept = {key: value for key, value in options["options"].items() if key not in without}
    frozen = {"frozen_core": bool(options.get("frozen_core"))}
    basis = "3-21g" if options["density_fit"] else "sto-3g"
    return {**options, **frozen, "basis": basis, "broken_symmetry": False, "options": kept}
