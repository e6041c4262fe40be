"""What a basis set means for one molecule in Psi4."""

from __future__ import annotations

from typing import Any, NamedTuple

import psi4

from farm.chemistry.molecule import Molecule
from farm.child.calculator import Refusal, in_a_row
from farm.child.orbitals.cores import core_size, frozen_count
from farm.child.programs.psi4.files import geometry_of

_OWN_NAMES = {"dzp-dunning": "dzp"}


class Basis(NamedTuple):
    name: str
    core_sizes: list[int]  # each atom's core orbitals
    frozen: int  # orbitals
    active: int  # the electrons outside them
    has_potentials: bool
    is_spherical: bool | None  # unless it is told otherwise; None if the elements may differ

    @classmethod
    def of(cls, molecule: Molecule, basis: str | dict[str, str], frozen_core: bool | int) -> Basis:
        name = (
            _OWN_NAMES.get(basis, basis) if isinstance(basis, str) else _register(molecule, basis)
        )
        geometry = geometry_of(molecule, in_a_row(molecule))
        try:
            built = psi4.core.BasisSet.build(geometry, "ORBITAL", name)
        except psi4.driver.qcdb.exceptions.BasisSetNotFound:
            elements = ", ".join(sorted(set(molecule.symbols)))
            raise Refusal(f"basis: Psi4 has no basis {basis!r} for all of {elements}") from None
        numbers = [geometry.true_atomic_number(i) for i in range(geometry.natom())]
        removed = [built.n_ecp_core(geometry.label(i)) for i in range(geometry.natom())]
        electrons = sum(numbers) - sum(removed) - molecule.charge
        sizes = list(map(core_size, numbers, removed))
        frozen = frozen_count(frozen_core, sizes)
        frozen = min(frozen, (electrons - molecule.multiplicity + 1) // 2)
        is_spherical = built.has_puream() if isinstance(basis, str) else None
        return cls(name, sizes, frozen, electrons - 2 * frozen, any(removed), is_spherical)


def _register(molecule: Molecule, table: dict[str, str]) -> str:
    """Give Psi4 a basis for each element, under a name of its own."""
    names = {symbol: table.get(symbol) or table["default"] for symbol in set(molecule.symbols)}

    def assign(geometry: Any, role: str) -> dict[str, str]:
        for symbol, name in names.items():
            geometry.set_basis_by_symbol(symbol, _OWN_NAMES.get(name, name), role=role)
        return {}

    label = "BY_ELEMENT_" + "_".join(sorted(names)).upper()
    psi4.driver.qcdb.libmintsbasisset.basishorde[label] = assign
    return label
