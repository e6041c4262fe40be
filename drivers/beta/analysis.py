"""The results, their error budgets and their warnings, and the table."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.beta import breakdown, laboratory, polynomial
from drivers.beta.breakdown import PERMIL
from drivers.beta.levels import results_by_level
from drivers.beta.outcome import Outcome, harmonic, without_paths
from drivers.beta.terms import ENGINE, MASS, SOURCES
from drivers.common.isotopes.elements import bulk_results
from drivers.common.isotopes.levels import share_left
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
_CORRECTED = slice(ENGINE, MASS + 1)  # the sources whose leading error is removed
_FEW_PATHS = 12
_NOTICEABLE = 0.01  # of the precision
_ADVICE = {
    "max_evaluations": "max_evaluations ran out. Raise it, and run the same command to go on",
    "max_steps": "max_steps ran out. Raise it, and run the same command to go on",
    "beads": "the beads are too few. Set more, with a new --out",
    "timestep": "the time step is too long. Set a shorter one, with a new --out",
    "guide": "the guide is too poor for so large a cell. Give it more points, with a new --out",
    "jumps": "more evaluations cannot average the jumps of the engine's energy away",
    "mass": "the integration over the mass is no more exact than that",
    "conformers": "the conformers' shares are no better known than that",
    "exchange": "the exchange of identical nuclei is no better known than that",
    "cell": "the cell is too small. Take a larger supercell, with a new --out",
}
_NO_MINIMUM = explained(
    "no-minimum",
    "No minimum was found near the starting geometry, so the harmonic values mean little. The "
    "path integrals do not depend on them. Start from a minimum.",
)


def _record(row: Sequence[Outcome]) -> dict[str, Any]:
    """One target at every temperature, in permil."""

    def of_each(name: str) -> Floats:
        return np.array([PERMIL * getattr(outcome, name) for outcome in row])

    hottest = max(row, key=lambda outcome: outcome.temperature)  # it has the most conformers
    job = hottest.problem.job
    size = units.shown("fs", job.natural)[0]
    record = {
        "value": of_each("value"),
        "error": of_each("error"),
        "harmonic": of_each("harmonic"),
        "dboc": of_each("dboc"),
        "exchange": of_each("exchange"),
        "precision": PERMIL * hottest.target.precision,
        "errors": dict(zip(SOURCES, of_each("errors").T, strict=True)),
        "corrections": dict(zip(SOURCES[_CORRECTED], of_each("shifts").T[_CORRECTED], strict=True)),
        "beads": [max(term.beads for term in outcome.terms) for outcome in row],
        "timestep": [min(term.timestep for term in outcome.terms) / size for outcome in row],
        "steps": [sum(term.series[0].counted for term in outcome.terms) for outcome in row],
    }
    if third := hottest.target.third:
        record["slope"] = third.slope
    if job.system.cell is None and not job.natural:
        record["places"] = sum(laboratory.places(hottest.problem, g) for g in hottest.target.groups)
        if len(hottest.target.groups) == 2:
            sites = laboratory.inner_and_outer(hottest)
            record["inner_and_outer"] = [site.target.groups[0].atoms[0] + 1 for site in sites]
    if job.system.cell is not None:
        record["harmonic_in_cell"] = [PERMIL * outcome.harmonic_of(()) for outcome in row]
    if len(row) > 1 and not job.natural:
        record["curve"] = polynomial.curve(
            np.array([outcome.temperature for outcome in row]),
            of_each("value"),
            of_each("error"),
            lambda temperature: PERMIL * harmonic(hottest.problem, hottest.target, temperature),
            lambda temperature: (
                PERMIL * without_paths(hottest.problem, hottest.target, temperature)
            ),
        )
    return record


def _by_atom(rows: Sequence[Sequence[Outcome]]) -> dict[str, Floats]:
    found = np.full((3, len(rows[0]), len(rows[0][0].problem.final)), np.nan)
    for row in rows:
        for index, whole in enumerate(row if row[0].target.sites[0].is_single else ()):
            for outcome in whole.by_group():
                (group,) = outcome.target.groups
                error = np.hypot(outcome.error, _spread_in_a_cell(outcome))
                found[:, index, group.atoms] = [[outcome.value], [error], [outcome.harmonic]]
    return dict(zip(("value", "error", "harmonic"), PERMIL * found, strict=True))


def _spread_in_a_cell(outcome: Outcome) -> float:
    """An atom of a liquid does not keep the place that it had at the minimum, and one of a glass
    does. So each has its site's mean, with the spread of their harmonic values in its error.
    """
    problem = outcome.problem
    if problem.job.system.cell is None:
        return 0.0
    labels = outcome.target.groups[0].labels
    return float(np.std([problem.harmonic([label], outcome.temperature) for label in labels]))


def _warnings(rows: Sequence[Sequence[Outcome]], ending: str) -> list[str]:
    outcomes = [outcome for row in rows for outcome in row]
    problem = outcomes[0].problem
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
    for row in rows:
        for number, outcome in enumerate(row, start=1):
            for term in outcome.terms:
                name = f"atom {term.site.atoms[0] + 1} at temperature {number}"
                estimates[f"{outcome.target.name} ({name})"] = term.series[0].estimate()
    advice = "To extend it, raise max_steps or max_evaluations, whichever ran out."
    warnings += sampling_warnings(estimates, advice=advice)
    terms = [term for outcome in outcomes for term in outcome.terms]
    warnings += liquid_warnings(
        (ring for term in terms for ring in term.series[0].polymers), advice
    )
    gaps = [ring.state.motion.observed[dynamics.GAP] for term in terms for ring in term.walkers()]
    warnings += cluster_warnings(problem.job.system, gaps, bool(problem.settings.wall))
    mixtures = [outcome.problem.mixture for outcome in outcomes]
    if not all(mixture.leader(0).limit.is_minimum for mixture in mixtures):
        warnings.append(_NO_MINIMUM)
    if lost := max(mixture.lost for mixture in mixtures):
        text = f"{lost} of the searches for a conformer ended at no minimum, so one may be missing."
        warnings.append(explained("conformers-missing", text))
    return warnings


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


def _results(
    rows: Sequence[Sequence[Outcome]], data: dict[str, Any], unit: str
) -> dict[str, Value]:
    records, atoms = data["targets"], data["atoms"]
    results = {
        name: Value(record["value"], record["error"], "permil") for name, record in records.items()
    }
    results["temperatures"] = Value(data["temperatures"], None, unit)
    results["ln_beta_by_atom"] = Value(atoms["value"], atoms["error"], "permil")
    for name, record in records.items():
        harmonic_name = re.sub("^(ln_beta|clumped|excess)_", r"\1_harmonic_", name)
        results[harmonic_name] = Value(record["harmonic"], None, "permil")
        for part in "dboc", "exchange":
            if np.abs(record[part]).max() > _NOTICEABLE * record["precision"]:
                results[f"{part}_{name}"] = Value(record[part], None, "permil")
    results["ln_beta_harmonic_by_atom"] = Value(atoms["harmonic"], None, "permil")
    for name, record in records.items():
        if "polynomial" in record.get("curve", ()):
            results[f"polynomial_{name}"] = Value(record["curve"]["polynomial"], None, "permil")
    for row in rows if rows[0][0].problem.by_level else ():
        results |= results_by_level(row)
    results |= laboratory.results(rows) | bulk_results(data)
    if wall := rows[0][0].problem.settings.wall:
        results["wall"] = Value(wall)
        for row in rows:
            changes, errors = np.transpose([*map(breakdown.wall_shift, row)])
            if np.isfinite(changes).any():
                results[f"wall_shift_{row[0].target.name}"] = Value(changes, errors, "permil")
    return results


def analyse(outcomes: Sequence[Outcome], final: Floats, ending: str) -> Analysis:
    """`final` has the masses that the job asks for. `ending` says why the run has stopped."""
    job = outcomes[0].problem.job
    known = {outcome.temperature for outcome in outcomes}
    temperatures = [one for one in outcomes[0].problem.settings.temperatures if one in known]
    places = {(outcome.target.name, outcome.temperature): outcome for outcome in outcomes}
    names = dict.fromkeys(outcome.target.name for outcome in outcomes)
    rows = [[places[name, temperature] for temperature in temperatures] for name in names]
    size, unit = units.shown("K", job.natural)
    data: dict[str, Any] = {
        "temperatures": np.array(temperatures) / size,
        "targets": dict(zip(names, map(_record, rows), strict=True)),
        "atoms": _by_atom(rows)
        | {
            "symbols": list(job.system.symbols),
            "initial_masses": job.system.masses,
            "final_masses": final,
            "positions": outcomes[0].problem.mixture.leader(0).positions,
        },
    }
    if job.system.cell is None and not job.natural:
        data["atoms"]["places"] = laboratory.places_by_atom(outcomes[0].problem)
    data |= {"share_left": share} if (share := share_left(job)) else {}
    analysis = Analysis(_results(rows, data, unit), _warnings(rows, ending), data)
    if any(
        len(one.problem.mixture.conformers) + len(one.problem.mixture.minor) > 1 for one in outcomes
    ):
        columns = enumerate(zip(*rows, strict=True), start=1)
        data["conformers"] = {str(number): breakdown.conformers(at) for number, at in columns}
        counts = [len(found["energies"]) for found in data["conformers"].values()]
        analysis.results["conformers"] = Value(max(counts))
    terms = [term for outcome in outcomes for term in outcome.terms]
    if corrections := [term.correction for term in terms if term.correction]:
        worst = max((shift.reweighting() for shift in corrections), key=lambda one: one.mismatch)
        analysis.results["guide_mismatch"] = Value(worst.mismatch, None, "kT")
        analysis.warnings += mismatch_warnings(worst.mismatch, True, worst.relative_error)
        analysis.warnings += _path_warnings(corrections)
    if ending:
        analysis.results["stopped_by"] = Value(ending)
    return analysis


def table(analysis: Analysis) -> str:
    """A row for each result and each atom at each temperature, in permil."""
    text = io.StringIO()
    data = analysis.data
    columns = ["result", "temperature", "value", "error", "harmonic", "dboc", "exchange"]
    columns += [f"error_{source}" for source in SOURCES]
    columns += [f"correction_{source}" for source in SOURCES[_CORRECTED]] + [
        "beads",
        "timestep",
        "steps",
    ]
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
