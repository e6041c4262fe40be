"""The results at each level of a ladder."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from drivers.beta.breakdown import PERMIL
from drivers.beta.outcome import Outcome, harmonic
from drivers.common.isotopes.levels import error_left, share_left
from farm.runs.results import Value

# Every level is given the engine's anharmonic part. That is taken to be off by a share of itself,
# which is at least the first of these, and the second times the share that the harmonic part is.
_LEAST, _TIMES_HARMONIC = 0.03, 5.0


def _at_each_level(outcome: Outcome) -> tuple[list[float], list[float]]:
    problem = outcome.problem
    *lower, top = (
        harmonic(dataclasses.replace(problem, mixture=mixture), outcome.target, outcome.temperature)
        for mixture in problem.by_level
    )
    changes = np.subtract(lower, top)
    shares = np.clip(_TIMES_HARMONIC * np.abs(changes / top), _LEAST, 1)
    errors = np.hypot(outcome.error, shares * outcome.shifts.sum())
    return [*(outcome.value + changes), outcome.value], [*errors, outcome.error]


def results_by_level(row: Sequence[Outcome]) -> dict[str, Value]:
    """For one target, from its outcome at each temperature."""
    name = row[0].target.name
    values, errors = PERMIL * np.transpose([*map(_at_each_level, row)], (1, 2, 0))
    results = {f"{name}_by_level": Value(values, errors, "permil")}
    if share := share_left(row[0].problem.job):
        results[f"level_error_{name}"] = Value(error_left(values, share), None, "permil")
    return results
