"""Results level by level, and what they show of the error that the level of theory leaves."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.report.plots import Figure, panels
from farm.report.sentences import amount, ladder_of, listed, name_of_level
from farm.runs.driver import Job
from farm.runs.stored import Stored

UNKNOWN = "The error of the level of theory is unknown, and is in no error bar."
_CONVERGED = 3, 4  # the rung of CCSD(T) with a quadruple-zeta basis, or with an extrapolation to it
_NEAR_THE_LIMIT = 0.2


def share_left(job: Job) -> float | None:
    """Of the last step between levels, what another step would add. None for no sequence.

    In a sequence, each level has a better wavefunction or basis than the last, and neither worse.
    """
    rungs = [rung for engine in (*job.ladder, job.engine) if (rung := engine.rung)]
    steps = [np.subtract(upper, lower) for lower, upper in itertools.pairwise(rungs)]
    if not steps or len(rungs) <= len(job.ladder) or not all(s.min() >= 0 < s.max() for s in steps):
        return None
    return _NEAR_THE_LIMIT if np.subtract(rungs[-1], _CONVERGED).min() >= 0 else 1.0


def error_left(by_level: Floats, share: float) -> Floats:
    """The step before the last counts too, since the last may be small by chance."""
    steps = np.abs(np.diff(by_level, axis=0))[::-1][:2]
    return np.asarray(np.max([share ** (1 + at) * step for at, step in enumerate(steps)], axis=0))


def level_names(run: Stored) -> list[str]:
    return [*map(name_of_level, [*ladder_of(run), run.summary["job"]["engine"]])]


def level_sentences(run: Stored) -> list[str]:
    """A model in natural units is what it is, and has none."""
    errors = [
        f"{amount(result._replace(value=float(f'{np.max(result.value):.2g}')))} in {of}"
        for name, result in run.results.items()
        if (of := name.removeprefix("level_error_")) != name
    ]
    if not errors:
        return [UNKNOWN] if run.summary["system"] else []
    return [f"The level of theory may leave an error of about {listed(errors)}."]


def by_level_figure(run: Stored, name: str, labels: list[str]) -> Figure:
    """`labels` has one for each entry of the result."""
    figure, (axes,) = panels()
    found = run.results[f"{name}_by_level"]
    values: Any = np.reshape(found.value, (len(found.value), -1))
    errors = (
        np.zeros(values.shape) if found.error is None else np.reshape(found.error, values.shape)
    )
    for column, label in enumerate(labels):
        changes = values[:, column] - values[-1, column]
        axes.errorbar(range(len(values)), changes, errors[:, column], fmt="o-", label=label)
    names = [text.replace(" + ", "\n+ ").replace("$", r"\$") for text in level_names(run)]
    axes.set_xticks(range(len(names)), names, fontsize=8)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set_ylabel(f"{name}, less the engine's ({found.unit})")
    if len(labels) > 1:
        axes.legend()
    return figure


def beta_by_level(run: Stored, name: str) -> Iterator[tuple[str, Figure]]:
    """The figure of a result that has an entry for each temperature, if the job has a ladder."""
    if f"{name}_by_level" in run.results:
        labels = [f"{temperature:g} K" for temperature in run.data["temperatures"]]
        yield f"{name} at each level of theory.", by_level_figure(run, name, labels)
