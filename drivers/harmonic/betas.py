"""The harmonic 1000 ln beta of each substituted atom, against temperature."""

from typing import Any

import numpy as np

from drivers.common.isotopes.crystal import InfiniteCrystal
from drivers.common.isotopes.elements import bulk_results
from drivers.common.isotopes.exchange import atoms_by_element
from drivers.common.isotopes.reference import Reference
from drivers.common.structure.like_atoms import symmetry_classes
from drivers.common.structure.vibrations import moves_freely
from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.runs.driver import Job
from farm.runs.results import Analysis, Value


def _by_atom(job: Job, hessian: Floats, final: Floats, temperatures: Floats) -> Floats:
    """A row for each temperature, with NaN for an atom that is not substituted."""
    system = job.system
    is_free = moves_freely(job, hessian)
    reference = Reference(system.positions, hessian, is_free, system.cell is not None)
    found = np.full((len(temperatures), len(final)), np.nan)
    for atoms in atoms_by_element(job, final).values():
        for alike in symmetry_classes(system, atoms) if is_free else np.transpose([atoms]):
            heavy = np.where(np.arange(len(final)) == alike[0], final, system.masses)
            found[:, alike] = reference.ln_beta(system.masses, heavy, temperatures)[:, None]
    if system.cell is not None:
        crystal = InfiniteCrystal(system, system.positions, hessian)
        found += [crystal.ln_beta_change(final, temperature)[0] for temperature in temperatures]
    return np.asarray(1000 * found)


def against_temperature(
    job: Job, hessian: Floats, final: Floats, temperatures: list[float]
) -> Analysis:
    """At the job's geometry. The data are laid out as `beta`'s, for `pesfarm fractionation`."""
    values = _by_atom(job, hessian, final, np.array(temperatures))
    size, unit = units.shown("K", job.natural)

    def record(value: Floats) -> dict[str, Any]:
        return {"value": value, "error": 0 * value, "harmonic": value}

    targets = {
        f"ln_beta_{element}": record(values[:, atoms].mean(axis=1))
        for element, atoms in atoms_by_element(job, final).items()
    }
    results = {name: Value(found["value"], None, "permil") for name, found in targets.items()}
    results["temperatures"] = Value(np.divide(temperatures, size), None, unit)
    results["ln_beta_by_atom"] = Value(values, None, "permil")
    atoms = record(values) | {"symbols": list(job.system.symbols)}
    atoms |= {"initial_masses": job.system.masses, "final_masses": final}
    data = {"temperatures": results["temperatures"].value, "targets": targets, "atoms": atoms}
    return Analysis(results | bulk_results(data), [], data)
