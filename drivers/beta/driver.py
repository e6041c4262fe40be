"""The `beta` driver: a guide, the harmonic reference, then rounds of sampling and correcting."""

import contextlib
import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from drivers.beta import analysis, figures, stopping
from drivers.beta.description import describe
from drivers.beta.series import FOR_EACH_PATH, Correction, Series
from drivers.beta.settings import MAX_BEADS, BetaSettings
from drivers.beta.sites import Site
from drivers.beta.stopping import Outcome
from drivers.beta.targets import Target, targets_of
from drivers.beta.terms import (
    CONTROL_STEPS,
    EQUILIBRATION,
    MAIN_STEPS,
    SOURCES,
    Problem,
    Term,
    ring_settings,
)
from drivers.common.guides import audit
from drivers.common.guides.growth import Guide
from drivers.common.guides.learner import Sampler
from drivers.common.guides.rings import quantum_sampler
from drivers.common.isotopes.reference import Reference, usual_beads, usual_timestep
from drivers.common.paths.polymer import make_ring
from drivers.common.paths.quiet import MAX_ATOMS
from drivers.common.paths.switch import linear
from drivers.common.structure import minimum
from drivers.common.structure.coordinates import margin, wall_of
from drivers.common.structure.hessian import hessian, hessian_on, hessian_stage
from drivers.common.structure.on_guide import OnGuide
from drivers.common.structure.vibrations import moves_freely
from farm.basics.advice import explained
from farm.basics.errors import InputError, RunError
from farm.basics.files import replace_text
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.chemistry.units import FEMTOSECOND, KELVIN, WAVENUMBER
from farm.engines.base import CompiledEngine
from farm.kernels.potential import Potential
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage
from farm.scheduling.walkers import Walker

_FIRST_PATHS, _FEWEST_PATHS = 16, 4
_USUAL_EVALUATIONS = 10_000
_OPTIMISATION = 25  # steps on the engine, from the guide's minimum
_STEPS_DOWNHILL = 300  # on a compiled surface
_NEAR_MINIMUM = 1e-4  # hartree/bohr
# A softer mode counts as one of 100 per cm. In a cell, whose long waves are slow but hardly change
# an atom's kinetic energy, it counts as one of 300 per cm.
_LONGEST_PERIOD = 330 * FEMTOSECOND, 110 * FEMTOSECOND
_FEWEST_TRAINING = 20
_FIRST_CHECKS = 5  # evaluations, for the spin state and the gradient


class _Refinements(Walker):
    """Which terms were replaced by finer ones, so that a resumed run can make the same."""

    def __init__(self) -> None:
        self.state: list[tuple[int, str]] = []

    def ask(self) -> None:
        return None


class Beta(Driver[BetaSettings]):
    settings_type = BetaSettings
    describe = staticmethod(describe)
    extendable = ()
    adjustable = ("precision", "max_evaluations", "max_steps")
    uses_guide = True
    for_cells = True
    citations = cite("marsalek2014", "takahashi1984", "ceriotti2010", "bigeleisen1947")
    figures = staticmethod(figures.figures)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings, system = self.settings, job.system
        if (final := settings.masses_after(job)) is None:
            raise InputError('beta.substitute: this key is required, as in { C = "C13", H = "D" }')
        if not isinstance(job.guide or job.engine, CompiledEngine):
            raise InputError(
                "beta: it takes millions of steps, so it needs a compiled surface to move on. "
                'Write name = "learned" in a table [guide]'
            )
        if not (job.natural or 2 <= len(final) <= MAX_ATOMS):
            lone = "a lone atom's beta is 1" if system.cell is None else "choose another supercell"
            raise InputError(f"beta: it takes 2 to {MAX_ATOMS} atoms, not {len(final):,}; {lone}")
        self._final, self._wall = final, wall_of(job, settings.wall)
        self._targets = targets_of(settings, system, final, system.positions)
        self._fastest = (3800 if "H" in system.symbols else 2400) * WAVENUMBER  # a first guess
        if not job.natural and self._first_beads(min(settings.temperatures)) > MAX_BEADS:
            coldest = min(settings.temperatures) / KELVIN
            raise InputError(f"beta.temperatures: {coldest:g} K needs over {MAX_BEADS} beads")
        self._limit = settings.max_evaluations or (_USUAL_EVALUATIONS if job.guide else math.inf)
        self._guide = self._guide_with(self._training_points())
        self._problem: Problem | None = None
        self._terms: list[Term] = []  # those that were replaced too
        self._on_the_reference = 0  # evaluations
        self._notes: list[str] = []
        self._ending = ""

    @property
    def _spent(self) -> int:
        """The engine's evaluations outside the corrections."""
        return _FIRST_CHECKS + self._guide.farmed + self._on_the_reference

    def _first_beads(self, temperature: float) -> int:
        return self.settings.beads or usual_beads(self._fastest, temperature)

    def _ring_count(self) -> int:
        """The ring polymers of all main series."""
        sites = [site for target in self._targets for site in target.sites]
        rings = sum(1 + (site.partner is not None) for site in sites)
        return rings * len(self.settings.temperatures)

    def _cost_of_paths(self) -> int:
        """The engine's evaluations for one path of every term."""
        return FOR_EACH_PATH * self._ring_count()

    def _training_points(self) -> int:
        """A guide that fits itself leaves a part of the evaluations for all that follows."""
        if not (guide := self.job.guide):
            return 0
        wanted = int(getattr(guide, "training_points", 0)) * guide.needs_fit
        others = (
            _OPTIMISATION + _FIRST_CHECKS + audit.USUAL_COST + hessian_stage(self.job).evaluations
        )
        others += _FEWEST_PATHS * self._cost_of_paths()
        if self._limit < (fewest := others + min(wanted, _FEWEST_TRAINING)):
            raise InputError(f"beta.max_evaluations: this job needs at least {fewest:,}")
        return int(min(wanted, max(_FEWEST_TRAINING, 0.7 * (self._limit - others))))

    def _guide_with(self, points: int) -> Guide:
        job = self.job
        if job.guide and points:
            guide = job.guide.model_copy(update={"training_points": points})
            job = dataclasses.replace(job, guide=guide)
        return Guide(job, max(self.settings.temperatures), self._wall)

    def plan(self) -> list[Stage]:
        harmonic = [Stage("optimisation (a guess)", 1, 1, 8), hessian_stage(self.job)]
        if not self.job.guide:
            return [*harmonic, Stage("the first round", 1, self._first_round(), 1)]
        first = Stage("the first corrections", _FIRST_PATHS, self._cost_of_paths(), 1)
        return [*self._guide.stages(), *harmonic, first]

    def _first_round(self) -> int:
        beads = np.mean([*map(self._first_beads, self.settings.temperatures)])
        steps = 4 * EQUILIBRATION + MAIN_STEPS + 3 * CONTROL_STEPS
        return int(steps * beads * self._ring_count())

    def guide_work(self) -> GuideWork | None:
        return self._guide.work(self._first_round(), self._cost_of_paths())

    def _sampler(self) -> Sampler:
        """One guide serves all temperatures, so it is grown on the coldest and the hottest."""
        job, settings, rings = self.job, self.settings, []
        masses = linear(job.system.masses, self._final, 1.0)
        for temperature in min(settings.temperatures), max(settings.temperatures):
            own = ring_settings(settings, temperature, usual_timestep(self._fastest))
            beads = min(64, self._first_beads(temperature))
            rings.append((own, make_ring(job, own, beads, masses, self._wall)))
        return quantum_sampler(job, rings)

    def _harmonic(self, run: Run, guide: Potential | None) -> dict[str, Any]:
        """The engine's minimum and Hessian, and the evaluations that they took."""
        job, x, before, is_minimum = self.job, self.job.system.positions, run.requested, True
        most = _STEPS_DOWNHILL * (1 if job.system.cell is None else 10)  # a liquid has far to go
        if guide:
            with contextlib.suppress(RunError):
                x = minimum.optimise(OnGuide(run, guide), job, x, max_steps=most)
        curvature, steps = (hessian_on(guide, x), _OPTIMISATION) if guide else (None, most)
        try:
            x = minimum.optimise(run, job, x, max_steps=steps, curvature=curvature)
        except (
            minimum.NotConverged
        ) as error:  # an engine's own noise may keep it from the last digit
            x, is_minimum = error.positions, error.force < _NEAR_MINIMUM
        found = {"x": x, "hessian": hessian(run, job.system, x), "is_minimum": is_minimum}
        return found | {"spent": run.requested - before}

    def _set_up(self, run: Run) -> Problem:
        job = self.job
        self._guide = self._guide_with(run.once("training points", self._training_points))
        guide = self._guide.grow(run, self._sampler())
        found = run.once("the harmonic reference", lambda: self._harmonic(run, guide))
        x, is_free = found["x"], moves_freely(job, found["hessian"])
        if not margin(self._wall, x) > 0:
            raise RunError("the nearest minimum lies outside beta.wall")
        is_periodic = job.system.cell is not None
        reference = Reference(x, found["hessian"], is_free, is_periodic)
        if reference.imaginary or not found["is_minimum"]:
            self._notes.append(
                explained(
                    "no-minimum",
                    "No minimum was found near the starting geometry, so the harmonic values mean "
                    "little. The path integrals do not depend on them. Start from a minimum, or "
                    "break the geometry's symmetry.",
                )
            )
        self._on_the_reference = found["spent"]
        self._targets = targets_of(self.settings, job.system, self._final, x, is_free)
        turned = np.ascontiguousarray(np.roll(x, 1, axis=1) + 1)
        is_round = math.isclose(margin(self._wall, x), margin(self._wall, turned))
        turns_freely = is_free and is_round and not is_periodic
        period = min(reference.longest_period(job.system.masses), _LONGEST_PERIOD[is_periodic])
        return Problem(
            job, self.settings, self._final, self._wall, reference, turns_freely, period, guide
        )

    def run(self, run: Run) -> None:
        problem, refinements = self._set_up(run), _Refinements()
        self._guide.audit(run, self._gradient_tolerance(problem))
        run.walk("refinements", [refinements])
        sites = [site for target in self._targets for site in target.sites]
        places = itertools.product(range(len(self.settings.temperatures)), sites)
        self._terms = [Term(problem, site, index) for index, site in places]
        for number, source in refinements.state:
            self._terms += filter(None, [self._terms[number].refined(source)])
        self._problem = problem
        affordable = (self._limit - self._spent) / self._cost_of_paths()
        paths = int(max(_FEWEST_PATHS, min(_FIRST_PATHS, affordable)))
        run.walk("path integrals", self._series(), on=problem.guide)  # what a stop left unfinished
        for term in self._terms:
            term.begin(paths)
        while True:
            series = self._series()
            run.walk("path integrals", series, on=problem.guide)
            if corrections := [term.correction for term in self._terms if term.correction]:
                run.walk("corrections", corrections)
                if self._engine_jumps(run, problem, corrections):
                    self._ending = "jumps"
                    break
            outcomes = self._outcomes()
            if self._used() < self._limit or problem.guide:
                stopping.lengthen_rough(outcomes, self.settings.max_steps)
            if not all(own.is_finished() for own in series):
                continue
            if not (short := [own for own in outcomes if not own.is_precise]):
                self._ending = "precision"
                break
            if not self._refine(short, refinements):
                stopping.lengthen(short, self._limit - self._used(), self.settings.max_steps)
                if all(own.is_finished() for own in series):
                    self._ending = self._why_short(short)
                    break
        if problem.guide:
            polymers = [polymer for term in self._terms for polymer in term.walkers()]
            self._guide.inspect(
                np.concatenate([x for own in polymers for x in own.state.snapshots])
            )
        replace_text(run.folder / analysis.TABLE, analysis.table(self.analyse()))

    def _gradient_tolerance(self, problem: Problem) -> float:
        """ln beta is off by about the same share as the gradient. That may be half an error bar."""
        temperatures, shares = np.array(self.settings.temperatures), []
        for target in self._targets:
            for site in target.sites:
                largest = np.abs(problem.harmonic(site.atoms[0], site.partner, temperatures)).max()
                shares.append(target.precision / 2 / largest)
        return float(min(shares))

    def _engine_jumps(self, run: Run, problem: Problem, corrections: list[Correction]) -> bool:
        """Test the engine on the paths. More of them cannot average a jump of its energy away."""

        def points(correction: Correction, *suspects: int) -> Points:
            positions = correction.geometries([*suspects, *range(_FEWEST_PATHS)])
            found = run.evaluate(positions, may_fail=True)  # the cache has these
            return Points(positions, found.energies, found.gradients).without_failures()

        tolerance = self._gradient_tolerance(problem)
        self._guide.audit(run, tolerance, functools.partial(points, corrections[0]))
        for number, correction in enumerate(corrections, start=1):
            if (path := correction.outlier()) is not None:
                name = f"testing path {path + 1} of correction {number}"
                if self._guide.finds_a_jump(run, name, functools.partial(points, correction, path)):
                    return True
        return False

    def _series(self) -> list[Series]:
        return [own for term in self._terms for own in term.series]

    def _used(self) -> int:
        """The engine's evaluations so far, and those that are decided on."""
        if self.job.guide:
            own = (t.correction.cost * t.series[0].wanted for t in self._terms if t.correction)
        else:
            own = (s.step * s.beads for term in self._terms for s in term.series)
        return self._spent + sum(own)

    def _finer(self, short: list[Outcome]) -> dict[Term, tuple[str, Term]]:
        """For each term whose beads or time step stand in the way, what could take its place."""
        limiting = (pair for own in short for pair in own.limiting())
        return {term: (why, finer) for term, why in limiting if (finer := term.refined(why))}

    def _refine(self, short: list[Outcome], refinements: _Refinements) -> bool:
        before = len(self._terms)
        for term, (source, finer) in self._finer(short).items():
            cost = _FIRST_PATHS * term.correction.cost if term.correction else 1
            if self._used() + cost <= self._limit:
                refinements.state.append((self._terms.index(term), source))
                self._terms.append(finer)
                finer.begin(_FIRST_PATHS)
        return len(self._terms) > before

    def _why_short(self, short: list[Outcome]) -> str:
        worst = max(short, key=lambda own: own.error / own.target.precision)
        series = [own for term in worst.terms for own in term.series]
        if self._finer(short):
            return "max_evaluations"
        if SOURCES[largest := int(worst.errors.argmax())] == "engine":
            is_floor = worst.systematic[largest] ** 2 > worst.errors[largest] ** 2 / 2
            return "guide" if is_floor else "max_evaluations"
        if any(own.counted >= self.settings.max_steps for own in series):
            return "max_steps"
        is_floor = (
            worst.systematic @ worst.systematic > worst.error**2 / 2 or self._limit == math.inf
        )
        source = SOURCES[int(worst.systematic.argmax())] if is_floor else "max_evaluations"
        return "guide" if source == "engine" else source

    def _current(self, target: Target, index: int) -> list[Term]:
        latest: dict[Site, Term] = {term.site: term for term in self._terms if term.index == index}
        return [latest[site] for site in target.sites]

    def _outcomes(self) -> list[Outcome]:
        """By target, then by temperature."""
        places = itertools.product(self._targets, range(len(self.settings.temperatures)))
        return [Outcome.of(target, self._current(target, index)) for target, index in places]

    def analyse(self) -> Analysis:
        if not self._problem or not all(term.has_samples for term in self._terms):
            return Analysis()
        found = analysis.analyse(self._problem, self._outcomes(), self._ending)
        found.warnings += self._notes
        return self._guide.add_to(found)
