"""The choice of what each round adds to a job's path integrals, and of when to end."""

import math
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from drivers.beta import stopping
from drivers.beta.costs import FIRST_PATHS
from drivers.beta.integrals import PathIntegrals
from drivers.beta.outcome import Outcome
from drivers.beta.terms import ENGINE, SOURCES, Term


def _has_work(*parts: PathIntegrals) -> bool:
    return not all(series.is_finished() for part in parts for series in part.series)


def plan_next(parts: Sequence[PathIntegrals], allowed: float) -> str:
    """Lengthen or refine what is short of its precision, or else say why the run ends.

    `allowed` is the engine's evaluations for all rounds together.
    """

    def left() -> float:
        return allowed - sum(part.evaluations() for part in parts)

    most_steps = parts[0].problem.settings.max_steps
    outcomes = [outcome for part in parts for outcome in part.outcomes()]
    if left() > 0 or parts[0].corrections:
        stopping.lengthen_rough(outcomes, most_steps)
    if _has_work(*parts):
        return ""
    if not (short := [outcome for outcome in outcomes if not outcome.is_precise]):
        return "precision"
    coarse = _too_coarse(short)
    for part in parts:
        for term in [term for term in part.terms if term in coarse]:
            cost = FIRST_PATHS * term.correction.cost if term.correction else 1
            if cost <= left() and (finer := part.refine(term, coarse[term])):
                finer.begin(FIRST_PATHS)
    if not _has_work(*parts):
        stopping.lengthen(short, left(), most_steps)
    if _has_work(*parts):
        return ""
    return "max_evaluations" if coarse else _why_short(short, allowed, most_steps)


def plan_ahead(part: PathIntegrals) -> bool:
    """Before the engine has answered, ask for the steps that would be needed if it were exact.

    Returns whether there are any.
    """
    outcomes = part.outcomes(with_engine=False)
    most_steps = part.problem.settings.max_steps
    stopping.lengthen_rough(outcomes, most_steps)
    short = [outcome for outcome in outcomes if not outcome.is_precise]
    if short and not _has_work(part) and not _too_coarse(short):
        stopping.lengthen(short, 0, most_steps)
    return _has_work(part)


def foreseen_paths(parts: Sequence[PathIntegrals], allowed: float) -> float:
    """How many a term will have had corrected by the end, in the mean, as far as that shows yet."""
    paths = {term: float(term.series[0].wanted) for part in parts for term in part.finest}
    shifts = {term: term.correction for term in paths if term.correction}
    if not shifts:
        return FIRST_PATHS
    decided = fmean(paths.values())
    if all(term.has_samples for term in shifts):
        for outcome in (outcome for part in parts for outcome in part.outcomes()):
            counts = np.array([len(shifts[term].rows) for term in outcome.terms])
            needed = stopping.needed_paths(outcome, counts)
            for term, count in zip(outcome.terms, needed, strict=True):
                paths[term] = max(paths[term], count)
    affordable = allowed / sum(shift.cost for shift in shifts.values())
    return max(decided, min(fmean(paths.values()), affordable))


def foreseen_on_the_guide(parts: Sequence[PathIntegrals]) -> int:
    """Its evaluations by the end, as far as that shows yet."""
    total = {series: series.progress()[1] for part in parts for series in part.series}
    for part in parts:
        if all(term.is_under_way for term in part.finest):
            most_steps = part.problem.settings.max_steps
            for outcome in part.outcomes(with_engine=False):
                for series, steps in stopping.needed_steps(outcome).items():
                    total[series] = max(total[series], min(steps, most_steps) * series.beads)
    return round(sum(total.values()))


def _too_coarse(short: list[Outcome]) -> dict[Term, str]:
    """The terms whose beads or time step stand in the way, and can be refined."""
    limiting = (pair for outcome in short for pair in stopping.limiting(outcome))
    return {term: source for term, source in limiting if term.refined(source)}


def _why_short(short: list[Outcome], allowed: float, most_steps: int) -> str:
    worst = max(short, key=lambda outcome: outcome.error / outcome.target.precision)
    if worst.errors.argmax() == ENGINE:
        is_floor = worst.systematic[ENGINE] ** 2 > worst.errors[ENGINE] ** 2 / 2
        return "guide" if is_floor else "max_evaluations"
    is_floor = worst.systematic @ worst.systematic > worst.error**2 / 2
    longest = max(series.counted for term in worst.terms for series in term.series)
    if longest >= most_steps and not is_floor:
        return "max_steps"
    if not is_floor and allowed < math.inf:
        return "max_evaluations"
    source = int(worst.systematic.argmax())
    return "guide" if source == ENGINE else SOURCES[source]
