"""Geometries and orbitals in the forms that Psi4 reads."""

from __future__ import annotations

import glob
import io
import os
from typing import Any

import numpy as np
import psi4

from farm.chemistry.molecule import Molecule
from farm.child.calculator import Refusal


def orbital_file(wave: Any, orbitals: list[Any] | None = None) -> bytes:
    """A wavefunction's file, with other orbitals if they are given: for each spin, or for both."""
    stored = wave.to_file()
    for name, of_spin in zip(("Ca", "Cb"), [orbitals[0], orbitals[-1]] if orbitals else []):
        stored["matrix"][name] = np.array(stored["matrix"][name])
        stored["matrix"][name][:, : of_spin.shape[1]] = of_spin
    file = io.BytesIO()
    np.save(file, stored)  # it stays in this process's scratch folder
    return file.getvalue()


def offer(orbitals: bytes | None, geometry: Any) -> str:
    """Put them in the scratch file that Psi4 keeps orbitals in. Its name has the process id."""
    for old in glob.glob("*.180.np*"):
        os.remove(old)
    path = f"{os.path.basename(psi4.core.get_writer_file_prefix(geometry.name()))}.180.npy"
    if orbitals:
        with open(path, "wb") as file:
            file.write(orbitals)
    return path


def geometry_of(molecule: Molecule, positions: Any) -> Any:
    rows = [f"{s} {x:.15f} {y:.15f} {z:.15f}" for s, (x, y, z) in zip(molecule.symbols, positions)]
    header = f"{molecule.charge} {molecule.multiplicity}"
    frame = ["units bohr", "no_com", "no_reorient", "symmetry c1"]
    geometry = psi4.geometry("\n".join([header, *rows, *frame]))
    geometry.update_geometry()
    if not np.allclose(np.array(geometry.geometry()), positions, rtol=0, atol=1e-7):
        raise Refusal("Psi4 misreads geometries here, as it does under a NumPy that is too new")
    return geometry
