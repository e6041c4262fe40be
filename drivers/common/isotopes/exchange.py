"""An isotope substitution, as the `pimd` and `harmonic` tables state it."""

from typing import Any

import numpy as np
from pydantic import Field

from drivers.common.isotopes.crystal import InfiniteCrystal
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.elements import assign_isotopes
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL
from farm.inputs.settings import Positive, Settings, blaming
from farm.report.sentences import amount, at_temperature, listed, subject, table_of
from farm.runs.driver import Job
from farm.runs.results import Value
from farm.runs.stored import Stored


class ExchangeSettings(Settings):
    substitute: dict[str, str] = Field(default_factory=dict)
    """The table of final isotopes, by element or atom number: `{ H = "D" }`, `{ 2 = "D" }`."""
    final_masses: list[Positive] | None = None
    """The final mass of each particle, in natural units."""

    def substituted_masses(self, job: Job) -> list[float]:
        final = self.masses_after(job)
        return [] if final is None else [*final]

    def masses_after(self, job: Job) -> Floats | None:
        """None if nothing is substituted."""
        key, other = (
            ("final_masses", "substitute") if job.natural else ("substitute", "final_masses")
        )
        masses = job.system.masses.copy()
        with blaming(f"{job.driver_name}.{key}"):
            if getattr(self, other):
                raise ValueError(f"in these units, give this key instead of {other}")
            if not getattr(self, key):
                return None
            if self.final_masses and len(self.final_masses) != len(masses):
                raise ValueError(f"expected {len(masses)} masses, one for each particle")
            masses[:] = self.final_masses or masses
            for atom, mass in assign_isotopes(job.system.symbols, self.substitute).items():
                masses[atom] = mass
            if np.array_equal(masses, job.system.masses):
                raise ValueError(
                    "no mass changes. Atoms start as their most abundant isotope, unless "
                    'system.isotopes says otherwise, as in { Li = "Li6" }'
                )
        return masses


def atoms_by_element(job: Job, final: Floats) -> dict[str, list[int]]:
    """Those that are substituted."""
    system = job.system
    found: dict[str, list[int]] = {}
    for atom in np.flatnonzero(final != system.masses).tolist():
        found.setdefault(system.symbols[atom], []).append(atom)
    for element, atoms in found.items():
        if len({(system.masses[atom], final[atom]) for atom in atoms}) > 1:
            raise InputError(
                f"{job.driver_name}.substitute: the atoms of {element} have different "
                "substitutions, which cannot be averaged; give each a run of its own"
            )
    return found


def exchange_data(job: Job, temperature: float, final: Floats) -> dict[str, Any]:
    """What a fractionation factor needs, in atomic units."""
    return {"temperature": temperature, "initial_masses": job.system.masses, "final_masses": final}


def per_atom(job: Job, final: Floats, delta: Value) -> dict[str, Value]:
    """In a cell with one kind of substitution, the free energy for each atom that has it."""
    pairs = [(m, n) for m, n in zip(job.system.masses, final, strict=True) if m != n]
    if job.system.cell is None or len(set(pairs)) > 1:
        return {}
    error = delta.error and delta.error / len(pairs)
    return {"delta_a_per_atom": Value(delta.value / len(pairs), error, delta.unit)}


def in_the_infinite_crystal(
    crystal: InfiniteCrystal | None, final: Floats, temperature: float, delta: Value
) -> dict[str, Value]:
    """The free energy of a cell's substitution, with the phonons that the cell lacks."""
    if crystal is None:
        return {}
    scale = temperature / KCAL_PER_MOL
    change, error = (scale * part.sum() for part in crystal.ln_beta_change(final, temperature))
    whole = Value(delta.value - change, np.hypot(delta.error or 0.0, error), delta.unit)
    return {"delta_a_infinite_crystal": whole}


def substitution_sentences(run: Stored, delta: Value, adjective: str = "") -> list[str]:
    """The free energy of a job's substitution, in words."""
    table = table_of(run)
    changes = [
        f"{f'atom {key}' if key.strip().isdecimal() else f'every {key}'} by {isotope}"
        for key, isotope in table.get("substitute", {}).items()
    ]
    change = f"replacing {listed(changes)} in" if changes else "changing the masses of"
    sentences = [
        f"The {adjective}free energy of {change} {subject(run)} "
        f"{at_temperature(table['temperature'])} is {amount(delta)}."
    ]
    if (each := run.results.get("delta_a_per_atom")) and each.value != delta.value:
        sentences.append(f"The cell alone gives {amount(each)} for each atom that is replaced.")
    if whole := run.results.get("delta_a_infinite_crystal"):
        sentences.insert(1, f"As a part of the infinite crystal, the cell gives {amount(whole)}.")
    return sentences


def cell_warnings(system: System) -> list[str]:
    if system.cell is None or (shortest := np.linalg.norm(system.lattice[0])) >= 5 * ANGSTROM:
        return []
    text = (
        f"The cell repeats after only {shortest / ANGSTROM:.2g} angstrom, so delta_a is too small. "
        "Use delta_a_infinite_crystal, or take a supercell."
    )
    return [explained("small-cell", text)]
