"""All of a job's path integrals, and the choice of what each round adds to them."""

import itertools
import math

import numpy as np

from drivers.beta import stopping
from drivers.beta.costs import FIRST_PATHS
from drivers.beta.engine_shift import EngineShift
from drivers.beta.series import Series
from drivers.beta.stopping import Outcome
from drivers.beta.targets import Target
from drivers.beta.terms import SOURCES, Problem, Term
from farm.basics.arrays import Floats


class PathIntegrals:
    """There is a term for each site and temperature, and another for each that was refined."""

    def __init__(self, problem: Problem, targets: list[Target]) -> None:
        self.problem = problem
        self.terms: list[Term] = []
        self._targets = targets
        self._indices = range(len(problem.settings.temperatures))
        self.state = []

    @property
    def state(self) -> list[tuple[int, str]]:
        """Which terms were replaced by finer ones and why, so that a resumed run has the same."""
        return self._refinements

    @state.setter
    def state(self, refinements: list[tuple[int, str]]) -> None:
        self._refinements = refinements
        sites = [site for target in self._targets for site in target.sites]
        places = itertools.product(self._indices, sites)
        self.terms = self.terms or [Term(self.problem, site, index) for index, site in places]
        for number, source in refinements:
            self.terms += filter(None, [self.terms[number].refined(source)])

    @property
    def series(self) -> list[Series]:
        return [series for term in self.terms for series in term.series]

    @property
    def corrections(self) -> list[EngineShift]:
        return [term.correction for term in self.terms if term.correction]

    def corrected_beads(self) -> Floats:
        """Those of every path that has gone to the engine."""
        polymers = [polymer for shift in self.corrections for polymer in shift.polymers]
        return np.concatenate([path for polymer in polymers for path in polymer.state.snapshots])

    def outcomes(self) -> list[Outcome]:
        """By target, then by temperature. Each has the finest of its terms."""
        latest = {(term.site, term.index): term for term in self.terms}
        return [
            Outcome.of(target, [latest[site, index] for site in target.sites])
            for target, index in itertools.product(self._targets, self._indices)
        ]

    def gradient_tolerance(self) -> float:
        """ln beta is off by about the same share as the gradient. That may be half an error bar."""
        temperatures = np.array(self.problem.settings.temperatures)
        shares = []
        for target in self._targets:
            for site in target.sites:
                harmonic = self.problem.harmonic(site.atoms[0], site.partner, temperatures)
                shares.append(target.precision / 2 / np.abs(harmonic).max())
        return float(min(shares))

    def plan_next_round(self, allowed: float) -> str:
        """Lengthen or refine what is short of its precision, or else say why the run ends.

        `allowed` is the engine's evaluations for all rounds together.
        """
        most_steps = self.problem.settings.max_steps
        outcomes = self.outcomes()
        if self._used() < allowed or self.corrections:
            stopping.lengthen_rough(outcomes, most_steps)
        if self._has_work():
            return ""
        if not (short := [outcome for outcome in outcomes if not outcome.is_precise]):
            return "precision"
        if not self._refine(short, allowed):
            stopping.lengthen(short, allowed - self._used(), most_steps)
        return "" if self._has_work() else self._why_short(short, allowed)

    def _has_work(self) -> bool:
        return not all(series.is_finished() for series in self.series)

    def _used(self) -> int:
        """The engine's evaluations so far, and those that are decided on."""
        if self.corrections:
            corrected = [(term.correction, term.series[0]) for term in self.terms]
            return sum(shift.cost * main.wanted for shift, main in corrected if shift)
        return sum(series.step * series.beads for series in self.series)

    def _finer(self, short: list[Outcome]) -> dict[Term, tuple[str, Term]]:
        """For each term whose beads or time step stand in the way, what could take its place."""
        limiting = (pair for outcome in short for pair in outcome.limiting())
        return {term: (why, finer) for term, why in limiting if (finer := term.refined(why))}

    def _refine(self, short: list[Outcome], allowed: float) -> bool:
        before = len(self.terms)
        for term, (source, finer) in self._finer(short).items():
            cost = FIRST_PATHS * term.correction.cost if term.correction else 1
            if self._used() + cost <= allowed:
                self._refinements.append((self.terms.index(term), source))
                self.terms.append(finer)
                finer.begin(FIRST_PATHS)
        return len(self.terms) > before

    def _why_short(self, short: list[Outcome], allowed: float) -> str:
        worst = max(short, key=lambda outcome: outcome.error / outcome.target.precision)
        if self._finer(short):
            return "max_evaluations"
        if SOURCES[largest := int(worst.errors.argmax())] == "engine":
            is_floor = worst.systematic[largest] ** 2 > worst.errors[largest] ** 2 / 2
            return "guide" if is_floor else "max_evaluations"
        longest = max(series.counted for term in worst.terms for series in term.series)
        if longest >= self.problem.settings.max_steps:
            return "max_steps"
        is_floor = worst.systematic @ worst.systematic > worst.error**2 / 2 or allowed == math.inf
        source = SOURCES[int(worst.systematic.argmax())] if is_floor else "max_evaluations"
        return "guide" if source == "engine" else source
