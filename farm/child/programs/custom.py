"""Calculators around users' code: a Python function, or an ASE calculator."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from farm.chemistry.molecule import Molecule
from farm.child.calculator import Answer, Calculator, Refusal, differences
from farm.child.serve import checked_energy
from farm.child.usercode import UserCode

if TYPE_CHECKING:
    from farm.basics.arrays import Floats


class _Custom(Calculator):
    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        self.code = UserCode(options["reference"], options["folder"], options["files"])
        self.version, self.content = self.code.version, self.code.content
        self.loaded_files = self.code.loaded_files


class Function(_Custom):
    def check(self, molecule: Molecule) -> None:
        try:
            inspect.signature(self.code.target).bind([], [], **self.options["options"])
        except TypeError as error:
            raise Refusal(f"cannot call it as f(symbols, positions, **options): {error}") from None
        except ValueError:  # a compiled function need not state its signature
            pass

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        def call(where: Floats) -> tuple[Any, Any]:
            value = self.code.target(list(molecule.symbols), where, **self.options["options"])
            if isinstance(value, (tuple, list)) and len(value) == 2:
                return value[0], value[1]
            return value, None

        self.code.begin_call()
        energy, derivatives = call(positions.copy())
        if gradient and derivatives is None:
            energy = checked_energy(energy)
            derivatives = differences(lambda moved: checked_energy(call(moved)[0]), positions)
        return Answer(energy, derivatives, None, self.code.details())


class Ase(_Custom):
    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        self.calculator = self.code.target(**options["options"])

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        from ase import Atoms
        from ase.calculators.calculator import PropertyNotImplementedError

        from farm.chemistry.units import ANGSTROM, EV

        def atoms_at(where: Floats) -> Any:
            atoms = Atoms(molecule.symbols, positions=where / ANGSTROM)
            # Calculators look for the charge and spin in one or another of these places.
            atoms.info.update(charge=molecule.charge, spin=molecule.multiplicity)
            atoms.set_initial_charges([molecule.charge] + [0] * (len(atoms) - 1))
            atoms.set_initial_magnetic_moments([molecule.multiplicity - 1] + [0] * (len(atoms) - 1))
            if hasattr(self.calculator, "reset"):  # forget what this worker did last
                self.calculator.reset()
            atoms.calc = self.calculator
            return atoms

        self.code.begin_call()
        atoms, derivatives = atoms_at(positions), None
        if gradient:
            try:
                derivatives = -atoms.get_forces() * EV / ANGSTROM
            except PropertyNotImplementedError:
                derivatives = differences(
                    lambda x: atoms_at(x).get_potential_energy() * EV, positions
                )
                atoms = atoms_at(positions)
        return Answer(atoms.get_potential_energy() * EV, derivatives, None, self.code.details())
