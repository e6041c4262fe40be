"""Where more steps and more of the engine's evaluations are needed, and when to stop."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.beta.targets import Target
from drivers.beta.terms import ENGINE, SOURCES, Budget, Term
from drivers.common.rings.liquids import is_brief_liquid
from drivers.common.statistics.estimates import FEW_SAMPLES
from farm.basics.arrays import Floats

# A round aims below the precision. If it aimed at it, the runs whose error bars happen to be too
# small would be the ones that stop.
_AIM = 0.85
_ENGINE_SHARE = 0.5  # of the variance
_GROWTH = 5  # the most that one round multiplies a length by
_LIMITING = 0.45  # of the precision, for an error that sampling cannot lower


class Outcome(NamedTuple):
    """A target at one temperature."""

    target: Target
    terms: Sequence[Term]  # one for each site
    budgets: Sequence[Budget]

    @classmethod
    def of(cls, target: Target, terms: Sequence[Term]) -> "Outcome":
        return cls(target, terms, [term.budget() for term in terms])

    @property
    def shifts(self) -> Floats:
        return np.asarray(self.target.weights @ [budget.shifts for budget in self.budgets])

    @property
    def systematic(self) -> Floats:
        """The sites' errors may all have one sign."""
        return np.asarray(self.target.weights @ [budget.systematic for budget in self.budgets])

    @property
    def errors(self) -> Floats:
        """From each source."""
        noise = self.target.weights**2 @ [budget.noise for budget in self.budgets]
        return np.asarray(np.sqrt(noise + self.systematic**2))

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))

    @property
    def is_precise(self) -> bool:
        return self.error <= self.target.precision

    def limiting(self) -> list[tuple[Term, str]]:
        """The terms whose beads, time step or mass switch stand in the way of the precision."""
        limit = _LIMITING * self.target.precision
        return [
            (term, source)
            for term, budget in zip(self.terms, self.budgets, strict=True)
            for number, source in enumerate(SOURCES)
            if min(self.systematic[number], budget.systematic[number]) > limit
            and budget.systematic[number] ** 2 > budget.noise[number]
        ]

    def _room(self) -> float:
        """The variance that is left for noise."""
        floor = float(self.systematic @ self.systematic)
        return max((_AIM * self.target.precision) ** 2 - floor, floor / 4)

    def wished_paths(self) -> list[int]:
        """For each term. The engine's evaluations are dear, so it has its share of the variance."""
        variances = self.target.weights**2 * [budget.noise[ENGINE] for budget in self.budgets]
        counts = np.array([term.series[0].paths for term in self.terms])
        room = _ENGINE_SHARE * self._room()
        if variances.sum() <= 1.3 * room:
            return [*map(int, counts)]
        return [*map(int, _lengths(variances, counts, np.ones(len(counts)), room))]

    def lengthen(self, paths: Sequence[int], most_steps: float) -> None:
        """Give each series the steps that reach the precision at the least cost."""
        pairs = [*zip(self.target.weights**2, self.budgets, strict=True)]
        before = np.array([term.series[0].paths for term in self.terms])
        engine = np.sum(
            [w * budget.noise[ENGINE] for w, budget in pairs] * before / np.maximum(paths, 1)
        )
        series = [one_series for term in self.terms for one_series in term.series]
        variances = np.concatenate([w * budget.runs for w, budget in pairs])
        counts, costs = np.array([(run.counted, run.beads) for run in series]).T
        # If the engine's share is too large, sampling goes on only while it matters beside that.
        room = max(self._room() - engine, engine / 3)
        if variances.sum() > 1.2 * room:
            for one_series, length in zip(
                series, _lengths(variances, counts, costs, room), strict=True
            ):
                one_series.lengthen(min(length, most_steps), 0)
        for term, count in zip(self.terms, paths, strict=True):
            term.series[0].lengthen(0, count)


def _lengths(variances: Floats, counts: Floats, costs: Floats, room: float) -> Floats:
    """The cheapest counts of samples whose variances add up to `room` (Neyman's allocation)."""
    spreads = np.sqrt(variances * counts)
    best = spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / room
    return np.asarray(np.ceil(np.clip(best, counts, _GROWTH * counts)))


def lengthen(outcomes: Sequence[Outcome], evaluations: float, most_steps: int) -> None:
    """Set the next round's lengths. The engine has so many evaluations left."""
    wishes = [outcome.wished_paths() for outcome in outcomes]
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
        outcome.lengthen(paths, limit)


def lengthen_rough(outcomes: Sequence[Outcome], most_steps: int) -> None:
    """An error bar from few independent samples is too rough to stop by, or to plan by."""
    for term in (term for outcome in outcomes for term in outcome.terms):
        for number, series in enumerate(term.series):
            is_rough = series.estimate().independent[0] < FEW_SAMPLES / (3 if number else 1)
            if is_rough or (not number and is_brief_liquid(series.polymers[0])):
                series.lengthen(min(2 * series.counted, most_steps), 0)


def _longest(runs: Floats, evaluations: float) -> float:
    """The length that all runs could reach with so many evaluations. A row has steps and beads."""
    steps, beads = runs[np.argsort(runs[:, 0])].T
    reached = (evaluations + np.cumsum(steps * beads)) / np.cumsum(beads)
    return float(reached.min()) - 256  # a run ends with a whole batch of samples
