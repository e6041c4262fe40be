"""Any ASE calculator. ASE has no one way to give it a charge or a spin, so that is tested."""

from __future__ import annotations

import re
from typing import Any, Iterator

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from farm.basics.arrays import Floats
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM, EV
from farm.child.calculator import Answer, BadJob, Traits, differences
from farm.child.programs.custom import Custom
from farm.child.programs.stated import filled, lowest_multiplicity, state_words, stated_in

_SAME = 1e-8  # hartree: a charge or a spin that changes the energy by less has had no effect


def _filled(value: Any, words: dict[str, int]) -> Any:
    """With the system's charge and spin filled in. A word that stands alone becomes a number."""
    if isinstance(value, dict):
        return {key: _filled(item, words) for key, item in value.items()}
    if isinstance(value, list):
        return [_filled(item, words) for item in value]
    if not isinstance(value, str):
        return value
    if (alone := re.fullmatch(r"\{(\w+)\}", value)) and alone[1] in words:
        return words[alone[1]]
    return filled(value, words)


def _atoms(molecule: Molecule, positions: Floats) -> Any:
    """Calculators look for the charge and spin in one or another of these places."""
    atoms = Atoms(molecule.symbols, positions=positions / ANGSTROM)
    shares = np.eye(1, len(atoms))[0]
    if molecule.cell is not None:
        atoms.cell = np.array(molecule.cell) / ANGSTROM
        atoms.pbc = True
        shares = np.full(len(atoms), 1 / len(atoms))
    atoms.info.update(charge=molecule.charge, spin=molecule.multiplicity)
    atoms.set_initial_charges(molecule.charge * shares)
    atoms.set_initial_magnetic_moments(molecule.moments or (molecule.multiplicity - 1) * shares)
    return atoms


class AseCalculator(Custom):
    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        self._calculators: dict[str, Any] = {}  # by their arguments
        self._stated = stated_in(self.options["options"])
        self._tested: set[Molecule] = set()
        self._is_trusted = bool(options.get("knows_state"))
        if all(statement.value is not None for statement in self._stated):
            self._calculator({})  # which then serves every molecule

    def check(self, molecule: Molecule) -> None:
        words = state_words(molecule)
        self._calculator(words)
        for key, word, value in self._stated:
            is_free = word != "charge" and molecule.cell is not None and molecule.multiplicity == 1
            if value not in (None, words[word]) and not (is_free or self._is_trusted):
                raise BadJob(
                    f"options.{key} is {value:g}, but for this system it would be {words[word]}; "
                    f'give the charge and multiplicity in [system], and write "{{{word}}}" here'
                )

    def traits(self, molecule: Molecule) -> Traits:
        """A calculator that ignores the spin finds two states equal, and so raises no alarm."""
        is_fixed = any(word != "charge" and value is not None for _, word, value in self._stated)
        return Traits(tells_spins_apart=not (is_fixed or self._is_trusted))

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        self.code.begin_call()
        atoms = self._attached(molecule, positions)
        derivatives = None
        if gradient:
            try:
                derivatives = -atoms.get_forces() * EV / ANGSTROM
            except PropertyNotImplementedError:
                derivatives = differences(
                    lambda batch: [_energy_of(self._attached(molecule, x)) for x in batch],
                    positions,
                )
                atoms = self._attached(molecule, positions)
        energy = _energy_of(atoms)
        if not (molecule in self._tested or molecule.is_trial or self._is_trusted):
            self._test_state(molecule, positions, energy)
            self._tested.add(molecule)
        return Answer(energy, derivatives, None, self.code.details())

    def _calculator(self, words: dict[str, int]) -> Any:
        arguments = _filled(self.options["options"], words)
        if repr(arguments) not in self._calculators:
            self._calculators[repr(arguments)] = self.code.target(**arguments)
        return self._calculators[repr(arguments)]

    def _attached(self, molecule: Molecule, positions: Floats) -> Any:
        atoms = _atoms(molecule, positions)
        calculator = self._calculator(state_words(molecule))
        if hasattr(calculator, "reset"):  # forget what this worker did last
            calculator.reset()
        atoms.calc = calculator
        return atoms

    def _test_state(self, molecule: Molecule, positions: Floats, energy: float) -> None:
        """Refuse a calculator whose energy is the same without the charge, or without the spin."""
        for plainer, what, remedy in self._plainer_states(molecule):
            try:
                other = _energy_of(self._attached(plainer, positions))
            except Exception:  # it has noticed the difference
                continue
            if abs(other - energy) < _SAME:
                raise BadJob(
                    f"calculator: it ignores {what}, since its energy is the same without. "
                    f"{remedy}. If the calculator is made for this state, write knows_state = true"
                )

    def _plainer_states(self, molecule: Molecule) -> Iterator[tuple[Molecule, str, str]]:
        """States that differ in one respect that the options do not state, and words for that."""
        stated = {word for _, word, _ in self._stated}
        results = getattr(self._calculator(state_words(molecule)), "results", {})
        has_spin = bool(stated - {"charge"}) or np.any(results.get("magmoms", 0))
        if molecule.charge and "charge" not in stated:
            remedy = 'Pass it in options, as in { charge = "{charge}" }'
            yield molecule._replace(charge=0), f"the charge of {molecule.charge}", remedy
        lowest = lowest_multiplicity(molecule.symbols, molecule.charge, molecule.cell is not None)
        spinless = molecule._replace(multiplicity=lowest, moments=None)
        if molecule.multiplicity > lowest and not has_spin:
            remedy = 'Pass it in options, as "{multiplicity}" or "{unpaired}"'
            yield spinless, f"the multiplicity of {molecule.multiplicity}", remedy
        elif molecule.moments and molecule.cell is not None and not has_spin:
            remedy = "Turn its spin polarisation on, or write magnetic_moments = false in [system]"
            yield spinless, "the file's magnetic moments", remedy


def _energy_of(atoms: Any) -> float:
    """With a metal's smearing, the forces are those of the electrons' free energy."""
    energy = atoms.get_potential_energy()
    if atoms.pbc.any():
        energy = getattr(atoms.calc, "results", {}).get("free_energy", energy)
    return float(energy * EV)
