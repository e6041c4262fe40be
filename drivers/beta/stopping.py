"""Where more steps and more of the engine's evaluations are needed, and when to stop."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.beta.outcome import Outcome
from drivers.beta.series import Series
from drivers.beta.terms import BEADS, ENGINE, SOURCES, TIMESTEP, Term
from drivers.common.rings.liquids import is_brief_liquid
from drivers.common.statistics.estimates import FEW_SAMPLES
from farm.basics.arrays import Floats

# A round aims below the precision. If it aimed at it, the runs whose error bars happen to be too
# small would be the ones that stop.
_AIM = 0.85
_ENGINE_SHARE = 0.5  # of the variance
_GROWTH = 5  # the most that one round multiplies a length by
_LIMITING = 0.45  # of the precision, for an error that sampling cannot lower
_FOR_RARE_VISITS = 8  # the most that a run is lengthened by, to reach a conformer


def limiting(outcome: Outcome) -> list[tuple[Term, str]]:
    """The terms whose beads or time step stand in the way of the precision."""
    limit = _LIMITING * outcome.target.precision
    return [
        (term, SOURCES[source])
        for term, budget in zip(outcome.terms, outcome.budgets, strict=True)
        for source in (BEADS, TIMESTEP)
        if min(outcome.systematic[source], budget.systematic[source]) > limit
        and budget.systematic[source] ** 2 > budget.noise[source]
    ]


def _room(outcome: Outcome) -> float:
    """The variance that is left for noise."""
    floor = float(outcome.systematic @ outcome.systematic)
    return max((_AIM * outcome.target.precision) ** 2 - floor, floor / 4)


def needed_paths(outcome: Outcome, counts: Floats) -> Floats:
    """For each term, whose correction rests on so many.

    The engine's evaluations are dear, so it has its share of the variance.
    """
    variances = outcome.weights**2 * [budget.noise[ENGINE] for budget in outcome.budgets]
    room = _ENGINE_SHARE * _room(outcome)
    if variances.sum() <= 1.3 * room:
        return counts
    return _lengths(variances, counts, np.ones(len(counts)), room)


def _wished_paths(outcome: Outcome) -> list[int]:
    counts = np.array([term.series[0].paths for term in outcome.terms])
    return [*map(int, _next_round(needed_paths(outcome, counts), counts))]


def needed_steps(outcome: Outcome, engine: float = 0.0) -> dict[Series, float]:
    """Those that reach the precision at the least cost, beside this variance from the engine.

    It is empty if the runs are long enough.
    """
    runs = [series for term in outcome.terms for series in term.series]
    pairs = zip(outcome.weights**2, outcome.budgets, strict=True)
    variances = np.concatenate([w * budget.runs for w, budget in pairs])
    counts, costs = np.array([(series.counted, series.beads) for series in runs]).T
    # If the engine's share is too large, sampling goes on only while it matters beside that.
    room = max(_room(outcome) - engine, engine / 3)
    if not variances.sum() > 1.2 * room:
        return {}
    return dict(zip(runs, _lengths(variances, counts, costs, room), strict=True))


def _lengthen(outcome: Outcome, paths: Sequence[int], most_steps: float) -> None:
    before = np.array([term.series[0].paths for term in outcome.terms])
    variances = outcome.weights**2 * [budget.noise[ENGINE] for budget in outcome.budgets]
    engine = np.sum(variances * before / np.maximum(paths, 1))
    for series, length in needed_steps(outcome, engine).items():
        series.lengthen(min(_next_round(length, series.counted), most_steps), 0)
    for term, count in zip(outcome.terms, paths, strict=True):
        term.series[0].lengthen(0, count)


def _lengths(variances: Floats, counts: Floats, costs: Floats, room: float) -> Floats:
    """The cheapest counts of samples whose variances add up to `room` (Neyman's allocation)."""
    spreads = np.sqrt(variances * counts)
    return np.asarray(spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / room)


def _next_round(lengths: Any, counts: Any) -> Any:
    return np.ceil(np.clip(lengths, counts, _GROWTH * counts))


def lengthen(outcomes: Sequence[Outcome], evaluations: float, most_steps: int) -> None:
    """Set the next round's lengths. The engine has so many evaluations left."""
    wishes = [*map(_wished_paths, outcomes)]
    wanted = sum(
        (count - term.series[0].paths) * term.correction.cost
        for outcome, counts in zip(outcomes, wishes, strict=True)
        for term, count in zip(outcome.terms, counts, strict=True)
        if term.correction
    )
    share = min(1.0, max(0.0, evaluations) / max(wanted, 1))
    series = [
        one_series for outcome in outcomes for term in outcome.terms for one_series in term.series
    ]
    limit: float = most_steps
    if not outcomes[0].terms[0].correction:  # then every bead is one of the engine's evaluations
        limit = min(limit, _longest(np.array([(s.counted, s.beads) for s in series]), evaluations))
    for outcome, counts in zip(outcomes, wishes, strict=True):
        had = [term.series[0].paths for term in outcome.terms]
        paths = [
            old + math.floor(share * (new - old)) for old, new in zip(had, counts, strict=True)
        ]
        _lengthen(outcome, paths, limit)


def lengthen_rough(outcomes: Sequence[Outcome], most_steps: int) -> None:
    """An error bar from few independent samples is too rough to stop by, or to plan by.

    The main series shows how long a sample takes, in the others too.
    """
    for term in (term for outcome in outcomes for term in outcome.terms):
        rate = term.series[0].estimate().independent[0] / term.series[0].duration
        for number, series in enumerate(term.series):
            is_rough = rate * series.duration < FEW_SAMPLES / (3 if number else 1)
            if is_rough or (not number and is_brief_liquid(series.polymers[0])):
                series.lengthen(min(2 * series.counted, most_steps), 0)
    for outcome in outcomes:
        for term in outcome.terms:
            main = term.series[0]
            is_brief = main.counted < _FOR_RARE_VISITS * term.shortest(main)
            if is_brief and term.error_from_unvisited() > _LIMITING * outcome.target.precision:
                main.lengthen(min(2 * main.counted, most_steps), 0)


def _longest(runs: Floats, evaluations: float) -> float:
    """The length that all runs could reach with so many evaluations. A row has steps and beads."""
    steps, beads = runs[np.argsort(runs[:, 0])].T
    reached = (evaluations + np.cumsum(steps * beads)) / np.cumsum(beads)
    return float(reached.min()) - 256  # a run ends with a whole batch of samples
