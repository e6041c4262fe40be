"""The frequencies and the isotope effects, at each level of theory."""

from collections.abc import Sequence

import numpy as np

from drivers.common.isotopes.crystal import InfiniteCrystal
from drivers.common.isotopes.exchange import (
    cell_warnings,
    exchange_data,
    in_the_infinite_crystal,
    per_atom,
)
from drivers.common.isotopes.levels import error_left, share_left
from drivers.common.structure import thermochemistry
from drivers.common.structure.minimum import Expansion
from drivers.common.structure.vibrations import Modes, internal_motions, moves_freely
from drivers.harmonic.betas import against_temperature
from drivers.harmonic.settings import HarmonicSettings
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.chemistry.formats.extxyz import spatial
from farm.runs.driver import Job
from farm.runs.results import Analysis, Value

_FAR = 4.5e-4  # hartree/bohr: a force beyond any program's usual threshold
_BY_LEVEL = "ln_beta_", "delta_a", "zero_point_energy", "frequencies"


def _shown(job: Job, value: Floats | float, unit: str) -> Value:
    size, label = units.shown(unit, job.natural)
    return Value(value / size, None, label)


def _modes(job: Job, hessian: Floats, masses: Floats) -> Modes:
    system = job.system
    is_free = moves_freely(job, hessian)
    return Modes.of(hessian, system.positions, masses, is_free, system.cell is not None)


def _free_energy_change(job: Job, hessian: Floats, final: Floats, temperature: float) -> Analysis:
    """Of substituting all the atoms at once."""
    system = job.system
    x = system.positions
    is_free = moves_freely(job, hessian)
    turns = is_free and system.cell is None
    light, heavy = (_modes(job, hessian, masses) for masses in (system.masses, final))
    before, after = (
        thermochemistry.vibrational(modes.frequencies[light.frequencies > 0], temperature)
        + (thermochemistry.translational(masses, temperature) if is_free else 0)
        + (thermochemistry.rotational(x, masses, temperature) if turns else 0)
        for modes, masses in ((light, system.masses), (heavy, final))
    )
    delta = _shown(job, after - before, "kcal/mol")
    crystal = None if system.cell is None else InfiniteCrystal(system, x, hessian)
    results = {"delta_a": delta} | per_atom(job, final, delta)
    results |= in_the_infinite_crystal(crystal, final, temperature, delta)
    data = {"exchange": exchange_data(job, temperature, final)}
    return Analysis(results, cell_warnings(system), data)


def _warnings(job: Job, found: Expansion, frequencies: Value) -> list[str]:
    warnings = []
    if imaginary := [f"{-value:.4g}i" for value in frequencies.value if value <= 0]:
        warnings.append(
            explained(
                "imaginary-frequency",
                f"This is not a minimum: it has imaginary frequencies ({', '.join(imaginary)} "
                f"{frequencies.unit}). They are listed as negative, and left out of the energies. "
                "Break the geometry's symmetry, and optimise again.",
            )
        )
    x = job.system.positions
    is_free = moves_freely(job, found.hessian)
    basis = internal_motions(x, np.ones(len(x)), is_free, job.system.cell is not None)
    if (force := np.abs(basis @ (found.gradient.ravel() @ basis)).max()) > _FAR:
        warnings.append(
            explained(
                "not-stationary",
                f"The largest force is {force:.2g} atomic units, so this is no stationary "
                "point and its frequencies mean little.",
            )
        )
    return warnings


def at_one_level(job: Job, settings: HarmonicSettings, found: Expansion) -> Analysis:
    """The expansion is about the job's geometry."""
    x = job.system.positions
    modes = _modes(job, found.hessian, job.system.masses)
    analysis = Analysis(data=found._asdict() | {"positions": spatial(x, job.natural)})
    analysis.data["modes"] = modes.vectors.reshape(-1, *x.shape)
    parts = []
    if (final := settings.masses_after(job)) is not None:
        if settings.temperature:
            parts.append(_free_energy_change(job, found.hessian, final, settings.temperature))
        if settings.temperatures:
            parts.append(against_temperature(job, found.hessian, final, settings.temperatures))
    for part in parts:
        analysis.results |= part.results
        analysis.warnings += part.warnings
        analysis.data |= part.data
    results = analysis.results
    results["energy"] = _shown(job, found.energy, "hartree")
    results["zero_point_energy"] = _shown(job, modes.frequencies.clip(0).sum() / 2, "kcal/mol")
    results["frequencies"] = _shown(job, modes.frequencies, "1/cm")
    if final is not None:
        heavy = _modes(job, found.hessian, final)
        results["frequencies_substituted"] = _shown(job, heavy.frequencies, "1/cm")
    analysis.warnings += _warnings(job, found, results["frequencies"])
    return analysis


def with_lower_levels(job: Job, levels: Sequence[Analysis]) -> Analysis:
    """The engine's analysis is the last."""
    analysis = levels[-1]
    share = share_left(job)
    for name, result in list(analysis.results.items()):
        rows = [level.results[name].value for level in levels]
        is_wanted = name.startswith(_BY_LEVEL) and not name.endswith(("by_atom", "substituted"))
        if is_wanted and len(set(map(np.shape, rows))) == 1:
            analysis.results[f"{name}_by_level"] = result._replace(value=np.array(rows))
            if share:
                left = error_left(np.array(rows), share)
                analysis.results[f"level_error_{name}"] = result._replace(value=left[()])
    analysis.data |= {"share_left": share} if share else {}
    return analysis
