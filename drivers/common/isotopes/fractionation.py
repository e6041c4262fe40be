"""The fractionation factor between two media: eq. 1 of Marsalek et al. (2014).

ln alpha = -(delta A in the first - delta A in the second) / kT, for each substituted atom.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.common.isotopes.betas import between_betas, check_isotopes, level_of, warnings_of_runs
from farm.basics.advice import explained
from farm.basics.errors import InputError
from farm.chemistry import units
from farm.runs.results import Analysis, Value
from farm.runs.stored import Stored


class _Medium(NamedTuple):
    temperature: float
    masses: tuple[float, float]
    atoms: int
    exponent: float  # beta times the free energy, for each substituted atom
    error: float


def _medium(run: Stored) -> _Medium:
    if "delta_a" not in run.results or "exchange" not in run.data:
        raise InputError(
            f"{run.folder} has no delta_a; run beta, or pimd or harmonic with substitute"
        )
    exchange = run.data["exchange"]
    # The most precise estimator is the first result.
    delta = run.results.get("delta_a_infinite_crystal") or next(iter(run.results.values()))
    pairs = np.column_stack([exchange["initial_masses"], exchange["final_masses"]])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    if not np.allclose(pairs, pairs[0]):
        raise InputError(f"{run.folder} substitutes several kinds of atom; alpha is for one kind")
    size = units.shown(delta.unit, natural=delta.unit == "natural")[0]
    factor = size / exchange["temperature"] / len(pairs)
    return _Medium(
        float(exchange["temperature"]),
        (pairs[0, 0], pairs[0, 1]),
        len(pairs),
        delta.value * factor,
        (delta.error or 0.0) * factor,
    )


def _method(run: Stored) -> dict[str, object]:
    job, driver = run.summary["job"], run.summary["driver"]
    return {
        "driver": driver,
        "engine": level_of(run),
        "beads": np.max(run.data.get("beads", 0)),
        "lambdas": list(run.data.get("lambdas", [0.5])),
        "switch": job[driver].get("switch", "inverse-sqrt").strip().lower(),
    }


def fractionation(
    first: Stored,
    second: Stored,
    *,
    element: str | None = None,
    atoms: Sequence[int] | None = None,
    mixed_levels: bool = False,
) -> Analysis:
    """`alpha` = R1 / R2 and `1000_ln_alpha`, where R is the final isotope over the initial one.

    The keywords are for two runs of `beta`. `atoms` has a site's number in each run, or 0 for the
    mean over its element. `mixed_levels` allows runs on different engines.
    """
    for run in first, second:
        if run.status != "finished":
            raise InputError(f"{run.folder} is not finished: it is {run.status}")
    drivers = {run.summary["driver"] for run in (first, second)}
    if len(drivers) == 1 and all("targets" in run.data for run in (first, second)):
        return between_betas(first, second, element, atoms, mixed_levels)
    if "beta" in drivers or element or atoms:
        raise InputError("a run of beta, an element or a site needs two runs of beta")
    one, two = _medium(first), _medium(second)
    if not math.isclose(one.temperature, two.temperature):
        raise InputError("the runs are at different temperatures")
    check_isotopes(one.masses, two.masses)
    logarithm = two.exponent - one.exponent
    error = math.hypot(one.error, two.error)
    alpha = math.exp(logarithm)
    warnings = warnings_of_runs([first, second])
    if max(one.atoms, two.atoms) > 1:
        warnings.append(
            explained(
                "geometric-mean",
                f"The runs substitute {one.atoms} and {two.atoms} atoms, so this is the geometric "
                "mean for one atom. For a trace isotope at one site, substitute that atom alone.",
            )
        )
    if differences := [
        key for key, value in _method(first).items() if value != _method(second)[key]
    ]:
        warnings.append(
            explained(
                "unlike-runs",
                f"The runs differ in their {' and '.join(differences)}, so their systematic "
                "errors do not cancel. A small one in delta_a is a large one in alpha.",
            )
        )
    return Analysis(
        {
            "alpha": Value(alpha, alpha * error or None),
            "1000_ln_alpha": Value(1000 * logarithm, 1000 * error or None, "per mil"),
        },
        warnings,
    )
