"""The results, their error budgets, the polynomial in 1 / T^2, and the table."""

import csv
import io
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.beta.stopping import Outcome
from drivers.beta.terms import SOURCES, Problem
from drivers.common.isotopes.exchange import cell_warnings
from drivers.common.rings import dynamics
from drivers.common.rings.correction import Correction, failure_warnings
from drivers.common.rings.liquids import liquid_warnings
from drivers.common.rings.reweighting import mismatch_warnings
from drivers.common.statistics.estimates import sampling_warnings
from drivers.common.structure.cluster import cluster_warnings
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.runs.results import Analysis, Value

TABLE = "beta.csv"
PERMIL = 1000
_FEW_PATHS = 12
_SMALLEST_CELL = 7 * units.ANGSTROM
_HIGHEST_DEGREE = 9
_ADVICE = {
    "max_evaluations": "max_evaluations ran out. Raise it, and run the same command to go on",
    "max_steps": "max_steps ran out. Raise it, and run the same command to go on",
    "beads": "the beads are too few. Set more, with a new --out",
    "timestep": "the time step is too long. Set a shorter one, with a new --out",
    "guide": "the guide is too poor for so large a cell. Give it more points, with a new --out",
    "jumps": "more evaluations cannot average the jumps of the engine's energy away",
    "mass": "the integration over the mass is no more exact than that",
}


def _harmonic(problem: Problem, outcome: Outcome, temperatures: Floats) -> Floats:
    """The mean over a target's atoms."""
    pairs = [(atom, site.partner) for site in outcome.target.sites for atom in site.atoms]
    return np.asarray(np.mean([problem.harmonic(*pair, temperatures) for pair in pairs], axis=0))


def _curve(problem: Problem, row: Sequence[Outcome]) -> dict[str, Any]:
    """ln beta between the temperatures, and a polynomial in 10^6 / T^2 that is fitted to it.

    The harmonic value is known everywhere. The small rest is fitted by at most a parabola in 1 / T.
    """
    given = np.array(problem.settings.temperatures)
    polynomials = np.polynomial.Polynomial
    between = 1 / np.linspace(1 / given.max(), 1 / given.min(), 60)
    rest = polynomials.fit(
        1 / given,
        [outcome.shifts.sum() for outcome in row],
        min(2, len(row) - 1),
        w=[1 / max(outcome.error, 1e-9) for outcome in row],
    )
    harmonic = PERMIL * _harmonic(problem, row[0], between)
    x = 1e6 * (units.KELVIN / between) ** 2
    values = harmonic + PERMIL * rest(1 / between)
    for degree in range(3, _HIGHEST_DEGREE + 1):
        fitted = polynomials.fit(x, values, degree)
        if (misfit := np.abs(fitted(x) - values).max()) < PERMIL * row[0].target.precision / 4:
            break
    missed = PERMIL * np.abs(rest(1 / given) - [outcome.shifts.sum() for outcome in row]).max()
    return {
        "x": x,
        "harmonic": harmonic,
        "polynomial": fitted.convert().coef,
        "misfit": misfit + missed,
    }


def _record(problem: Problem, row: Sequence[Outcome]) -> dict[str, Any]:
    """One target at every temperature, in permil."""
    harmonic = _harmonic(problem, row[0], np.array(problem.settings.temperatures))
    shifts, errors = (
        np.array([getattr(outcome, name) for outcome in row]) for name in ("shifts", "errors")
    )
    size = units.shown("fs", problem.job.natural)[0]
    record = {
        "value": PERMIL * (harmonic + shifts.sum(axis=1)),
        "error": PERMIL * np.linalg.norm(errors, axis=1),
        "harmonic": PERMIL * harmonic,
        "precision": PERMIL * row[0].target.precision,
        "errors": dict(zip(SOURCES, PERMIL * errors.T, strict=True)),
        "corrections": dict(zip(SOURCES[1:], PERMIL * shifts.T[1:], strict=True)),
        "beads": [max(term.beads for term in outcome.terms) for outcome in row],
        "timestep": [min(term.timestep for term in outcome.terms) / size for outcome in row],
        "steps": [sum(term.series[0].counted for term in outcome.terms) for outcome in row],
    }
    has_curve = len(row) > 1 and not problem.job.natural
    return record | ({"curve": _curve(problem, row)} if has_curve else {})


def _by_atom(problem: Problem, outcomes: Sequence[Outcome]) -> dict[str, Floats]:
    temperatures = np.array(problem.settings.temperatures)
    value, error, harmonic = np.full((3, len(temperatures), len(problem.final)), np.nan)
    for outcome in outcomes:
        for term, budget in zip(outcome.terms, outcome.budgets, strict=True):
            if term.site.partner is not None:
                continue
            at = (term.index, list(term.site.atoms))
            temperature = temperatures[[term.index]]
            of_atoms = [problem.harmonic(atom, None, temperature)[0] for atom in term.site.atoms]
            # An atom of a liquid does not keep the place that it had at the minimum, and one of a
            # glass does. So in a cell each has its site's mean, with their spread in its error.
            is_periodic = problem.job.system.cell is not None
            harmonic[at], spread = (
                (np.mean(of_atoms), np.var(of_atoms)) if is_periodic else (of_atoms, 0.0)
            )
            value[at] = harmonic[at] + budget.shifts.sum()
            error[at] = np.sqrt(np.sum(budget.noise + budget.systematic**2) + spread)
    return {"value": PERMIL * value, "error": PERMIL * error, "harmonic": PERMIL * harmonic}


def _warnings(problem: Problem, outcomes: Sequence[Outcome], ending: str) -> list[str]:
    warnings = []
    names = dict.fromkeys(outcome.target.name for outcome in outcomes if not outcome.is_precise)
    if ending in _ADVICE and names:
        warnings.append(
            explained(
                "precision-not-reached",
                f"The precision of {', '.join(names)} was not reached: {_ADVICE[ending]}.",
            )
        )
    estimates = {}
    for outcome in outcomes:
        for term in outcome.terms:
            name = f"atom {term.site.atoms[0] + 1} at temperature {term.index + 1}"
            estimates[f"{outcome.target.name} ({name})"] = term.series[0].estimate()
    advice = "To extend it, raise max_steps or max_evaluations, whichever ran out."
    warnings += sampling_warnings(estimates, advice=advice)
    main = (
        ring for outcome in outcomes for term in outcome.terms for ring in term.series[0].polymers
    )
    warnings += liquid_warnings(main, advice)
    warnings += cell_warnings(problem.job.system, _SMALLEST_CELL)
    polymers = [ring for outcome in outcomes for term in outcome.terms for ring in term.walkers()]
    gaps = [polymer.state.motion.observed[dynamics.GAP] for polymer in polymers]
    return warnings + cluster_warnings(problem.job.system, gaps, problem.settings.wall is not None)


def _path_warnings(corrections: Sequence[Correction]) -> list[str]:
    warnings = failure_warnings(corrections)
    if (fewest := min(len(correction.rows) for correction in corrections)) < _FEW_PATHS:
        warnings.append(
            explained(
                "few-corrections",
                f"The engine's correction rests on as few as {fewest} paths, so its error is "
                "rough. Raise max_evaluations, and run the same command.",
            )
        )
    return warnings


def analyse(problem: Problem, outcomes: Sequence[Outcome], ending: str) -> Analysis:
    """`outcomes` are by target, then by temperature. `ending` says why the run has stopped."""
    job = problem.job
    rows = itertools.groupby(outcomes, lambda outcome: outcome.target.name)
    records = {name: _record(problem, list(row)) for name, row in rows}
    atoms = _by_atom(problem, outcomes)
    size, unit = units.shown("K", job.natural)
    temperatures = np.array(problem.settings.temperatures) / size
    results = {
        name: Value(record["value"], record["error"], "permil") for name, record in records.items()
    }
    results["temperatures"] = Value(temperatures, None, unit)
    results["ln_beta_by_atom"] = Value(atoms["value"], atoms["error"], "permil")
    for name, record in records.items():
        prefix = "clumped_" if name.startswith("clumped_") else "ln_beta_"
        results[f"{prefix}harmonic_{name[len(prefix) :]}"] = Value(
            record["harmonic"], None, "permil"
        )
    results["ln_beta_harmonic_by_atom"] = Value(atoms["harmonic"], None, "permil")
    for name, record in records.items():
        if "curve" in record:
            results[f"polynomial_{name}"] = Value(record["curve"]["polynomial"], None, "permil")
    warnings = _warnings(problem, outcomes, ending)
    if corrections := [
        term.correction for outcome in outcomes for term in outcome.terms if term.correction
    ]:
        worst = max(
            (shift.reweighting() for shift in corrections), key=lambda found: found.mismatch
        )
        results["guide_mismatch"] = Value(worst.mismatch, None, "kT")
        warnings += mismatch_warnings(worst.mismatch, True, worst.relative_error, is_counted=True)
        warnings += _path_warnings(corrections)
    if ending:
        results["stopped_by"] = Value(ending)
    data = {"temperatures": temperatures, "targets": records}
    data["atoms"] = atoms | {
        "symbols": list(job.system.symbols),
        "initial_masses": job.system.masses,
        "final_masses": problem.final,
    }
    return Analysis(results, warnings, data)


def table(analysis: Analysis) -> str:
    """A row for each result and each atom at each temperature, in permil."""
    text = io.StringIO()
    data = analysis.data
    columns = ["result", "temperature", "value", "error", "harmonic"]
    columns += [f"error_{source}" for source in SOURCES]
    columns += [f"correction_{source}" for source in SOURCES[1:]] + ["beads", "timestep", "steps"]
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    lines = {
        name: {key: record[key] for key in columns if key in record}
        | {f"error_{key}": row for key, row in record["errors"].items()}
        | {f"correction_{key}": row for key, row in record["corrections"].items()}
        for name, record in data["targets"].items()
    }
    atoms = data["atoms"]
    for atom in np.flatnonzero(np.isfinite(atoms["value"][0])):
        name = f"ln_beta_{atoms['symbols'][atom]}{atom + 1}"
        lines[name] = {key: atoms[key][:, atom] for key in ("value", "error", "harmonic")}
    for (name, line), index in itertools.product(lines.items(), range(len(data["temperatures"]))):
        numbers = line | {"temperature": data["temperatures"]}
        writer.writerow({"result": name} | {k: f"{row[index]:.8g}" for k, row in numbers.items()})
    return text.getvalue()
