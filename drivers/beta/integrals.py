"""The path integrals at the temperatures that a job was begun with, or that were added together."""

import itertools
from collections.abc import Callable

import numpy as np

from drivers.beta.costs import FIRST_PATHS
from drivers.beta.engine_shift import EngineShift
from drivers.beta.outcome import Outcome, harmonic
from drivers.beta.problem import Problem
from drivers.beta.series import Series
from drivers.beta.sites import Site
from drivers.beta.targets import Target
from drivers.beta.terms import Term
from drivers.common.rings import correction
from drivers.common.rings.reweighting import FEWEST, mismatch_warnings
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

_STEADIER_CONTROL = "control"
_INSPECTED, _INSPECTED_ATOMS = 30_000, 300_000  # the most beads, and the most atoms in them
_FROM_THE_WALL = 100.0  # ln beta's relative error, over each atom's share of beads at the wall


class PathIntegrals:
    """There is a term for each site and temperature, and another for each that was refined.

    They all move on one `surface`. The `suffix` tells their names in the checkpoint from others'.
    """

    def __init__(
        self, problem: Problem, targets: list[Target], surface: Surface, suffix: str
    ) -> None:
        self.problem = problem
        self.surface = surface
        self._targets = targets
        self.suffix = suffix
        self._inspected = min(_INSPECTED, _INSPECTED_ATOMS // len(problem.final))
        self._refinements: list[tuple[int, str]] = []
        sites = dict.fromkeys(site for target in targets for site in target.sites)
        places = itertools.product(problem.temperatures, sites)
        self.terms = [Term(problem, site, temperature) for temperature, site in places]
        self.series: list[Series] = [series for term in self.terms for series in term.series]

    @property
    def state(self) -> list[tuple[int, str]]:
        """Which terms were refined and how, so that a resumed run has the same."""
        return self._refinements

    @state.setter
    def state(self, refinements: list[tuple[int, str]]) -> None:
        for number, source in refinements:
            self.refine(self.terms[number], source)

    def refine(self, term: Term, source: str) -> Term | None:
        """Returns the term that is to run in its place, or None if it cannot be refined so."""
        if source == _STEADIER_CONTROL and (control := term.steadier_control()):
            finer = term
            self.series.append(control)
        elif other := term.refined(source):
            finer = other
            self.terms.append(finer)
            self.series += finer.series
        else:
            return None
        self._refinements.append((self.terms.index(term), source))
        return finer

    def _finest_by_place(self) -> dict[tuple[Site, float], Term]:
        return {(term.site, term.temperature): term for term in self.terms}

    @property
    def finest(self) -> list[Term]:
        return [*self._finest_by_place().values()]

    @property
    def corrections(self) -> list[EngineShift]:
        return [term.correction for term in self.terms if term.correction]

    def resume(self, run: Run) -> None:
        """Take up the checkpoint's states, and finish the round that a stop has left unfinished."""
        run.keep(f"refinements{self.suffix}", [self])
        run.keep(f"path integrals{self.suffix}", self.series, may_grow=False)
        self.sample(run)

    def sample(self, run: Run) -> None:
        """A run that blows up is begun again with a shorter time step."""
        while True:
            run.keep(correction.STORED_AS + self.suffix, self.corrections)
            run.walk(f"path integrals{self.suffix}", self.series, on=self.surface)
            unstable = [term for term in self.finest if any(s.has_blown_up for s in term.series)]
            if not unstable:
                return
            for term in unstable:
                self._steadied(term).begin(min(term.series[0].wanted, FIRST_PATHS))

    def _steadied(self, term: Term) -> Term:
        steps = [s.polymers[0].ring.timestep for s in term.series if s.has_blown_up]
        source = _STEADIER_CONTROL if min(steps) > term.timestep else "timestep"
        if finer := self.refine(term, source):
            return finer
        guide = self.problem.job.guide
        remedy = "shorten beta.timestep" if self.problem.settings.timestep else "try a beta.wall"
        raise RunError(
            f"the dynamics blew up; {remedy}{f', or {guide.how_to_improve}' if guide else ''}"
        )

    def sample_and_correct(
        self, run: Run, plan_ahead: Callable[[], bool] | None = None, rounds: int = 1
    ) -> None:
        """The workers take each path as it comes.

        `plan_ahead` says whether it has lengthened any runs, which go on while the workers finish.
        It is asked for up to so many `rounds`.
        """
        if not (excess := self.problem.excess):
            self.sample(run)
            return
        with run.correcting(lambda: correction.new_walkers(self.corrections, excess)):
            self.sample(run)
            for number in range(1, rounds + 1):
                name = f"planning ahead {number}{self.suffix}"
                if not (plan_ahead and run.once(name, plan_ahead)):
                    break
                self.sample(run)
        correction.correct(run, self.corrections, excess)

    def has_a_poor_guide(self) -> bool:
        known = [shift.reweighting() for shift in self.corrections if len(shift.rows) >= FEWEST]
        return any(mismatch_warnings(one.mismatch, True, one.relative_error) for one in known)

    def beads_to_inspect(self) -> Floats:
        """Far more than the engine has seen, to show whether the rings reach the guide's wall."""
        assert self.problem.guide is not None
        rings = [term.series[0].polymers[0] for term in self.finest]
        each = self._inspected // len(rings)
        return np.concatenate([ring.beads_ahead(self.problem.guide, each) for ring in rings])

    def bearable_share(self, fewest: int = 0) -> float:
        """Of the beads that may reach it, which the engine's few paths would miss.

        Up to so many of those that are inspected may always do so.
        """
        bearable = len(self.problem.final) * self.gradient_tolerance() / _FROM_THE_WALL
        return max(bearable, fewest / self._inspected)

    def outcomes(self, with_engine: bool = True) -> list[Outcome]:
        """By target, then by temperature."""
        finest = self._finest_by_place()
        outcomes = []
        for target, temperature in itertools.product(self._targets, self.problem.temperatures):
            terms = [finest[site, temperature] for site in target.sites]
            budgets = [term.budget(with_engine) for term in terms]
            outcomes.append(Outcome(self.problem, target, terms, budgets))
        return outcomes

    def gradient_tolerance(self) -> float:
        """ln beta is off by about the same share as the gradient. That may be half an error bar."""
        coldest = min(self.problem.temperatures)
        return min(
            target.precision / 2 / (abs(harmonic(self.problem, target, coldest)) + 1e-300)
            for target in self._targets
        )

    def evaluations(self) -> float:
        """The engine's so far, and those that are decided on."""
        if self.corrections:
            corrected = [(term.correction, term.series[0]) for term in self.terms]
            return sum(shift.cost * main.wanted for shift, main in corrected if shift)
        return sum(series.step * series.beads for series in self.series)
