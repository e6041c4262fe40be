"""The `beta` driver: conformers, a guide, the harmonic limit, then rounds of path integrals."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from drivers.beta import analysis, figures, rounds, trial
from drivers.beta.conformers import Conformers
from drivers.beta.costs import FEWEST_PATHS, FIRST_PATHS, Costs
from drivers.beta.description import describe
from drivers.beta.integrals import PathIntegrals
from drivers.beta.mixture import Mixture
from drivers.beta.problem import Problem
from drivers.beta.settings import MAX_BEADS, BetaSettings
from drivers.beta.targets import spread_over_like_atoms, targets_of
from drivers.beta.terms import ring_settings
from drivers.common.guides import audit
from drivers.common.guides.growth import Guide
from drivers.common.guides.learner import Explorer
from drivers.common.guides.rings import ring_explorer
from drivers.common.isotopes import adiabatic
from drivers.common.isotopes.nuclear_spin import RotatingMolecule
from drivers.common.isotopes.reference import usual_timestep
from drivers.common.rings.control_variates import MAX_ATOMS
from drivers.common.rings.correction import Correction
from drivers.common.rings.polymer import make_ring
from drivers.common.rings.switch import linear
from drivers.common.structure.cluster import usual_wall
from drivers.common.structure.coordinates import wall_of
from drivers.common.structure.hessian import hessian_stage
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.basics.files import replace_text
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.chemistry.units import KELVIN
from farm.engines.base import Engine
from farm.engines.dboc import Dboc, best_wavefunction
from farm.kernels.potential import Potential
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage
from farm.scheduling.surfaces import CompiledSurface, Surface

_WITH_ESTIMATORS = 1.5  # evaluations of the guide, for each bead and step
_ROUNDS_AHEAD = 3
_SOUND = 0.5  # kT: the error of one bead's energy, which a path averages to far less


class Beta(Driver[BetaSettings]):
    settings_type = BetaSettings
    describe = staticmethod(describe)
    extendable = ()
    adjustable = ("precision", "max_evaluations", "max_steps", "dboc")
    growable = ("temperatures",)
    uses_guide = True
    uses_ladder = True
    for_cells = True
    citations = cite("marsalek2014", "takahashi1984", "ceriotti2010", "bigeleisen1947")
    figures = staticmethod(figures.figures)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        return {"wall": usual_wall(job.system), "dboc": bool(best_wavefunction(job.engine))}

    @classmethod
    def state_point(cls, job: Job) -> list[float]:
        """Each temperature has its own streams."""
        return cast(BetaSettings, job.settings).substituted_masses(job)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = self.settings
        system = job.system
        if (final := settings.masses_after(job)) is None:
            raise InputError('beta.substitute: this key is required, as in { C = "C13", H = "D" }')
        if not (job.guide or job.engine.is_compiled):
            raise InputError(
                "beta: it takes millions of steps, so it needs a cheaper surface to move on. "
                'Write name = "learned" in a table [guide]'
            )
        if not (job.natural or 2 <= len(final) <= MAX_ATOMS):
            lone = "a lone atom's beta is 1" if system.cell is None else "choose another supercell"
            raise InputError(f"beta: it takes 2 to {MAX_ATOMS} atoms, not {len(final):,}; {lone}")
        self._final = final
        self._wall = wall_of(job, settings.wall)
        sites = [site for target in targets_of(job, settings, final) for site in target.sites]
        self._costs = Costs(job, settings, sites)
        coldest = min(settings.temperatures)
        if not job.natural and self._costs.first_beads(coldest) > MAX_BEADS:
            raise InputError(
                f"beta.temperatures: {coldest / KELVIN:g} K needs over {MAX_BEADS} beads"
            )
        self.side_program = self._dboc_program()
        self._conformers = Conformers(job, settings, self._wall)
        self._guide = self._guide_with(self._costs.training_points())
        self._parts: list[PathIntegrals] = []  # one for each addition of temperatures
        self._discarded = 0.0  # evaluations, which corrected a guide that has grown since
        self._dboc_tasks = 0
        self._ending = ""  # why the run has stopped
        self._forecast: trial.Forecast | None = None
        self._has_stand_in = False  # the trial ran on a force field, and not on the guide

    def _dboc_program(self) -> Engine | None:
        system = self.job.system
        if not self.settings.dboc:
            return None
        if system.cell is not None or self.job.natural:
            raise InputError("beta.dboc: it is for molecules, and not for a cell or a model")
        try:
            program = Dboc.of(self.settings.dboc, self.job.engine)
        except InputError as error:
            raise InputError(f"beta.{error}") from None
        changed = np.flatnonzero(self._final != system.masses).tolist()
        return program if adiabatic.takes_correction(system, changed) else None

    def try_out(self, potential: Potential | None, on_xtb: Callable[[Floats], Points]) -> list[str]:
        self._has_stand_in = potential is None
        temperatures = self.settings.temperatures
        with contextlib.suppress(InputError, RunError):  # then only the first round is estimated
            potential = potential or trial.stand_in_for(self.job, on_xtb)
            mixture = self._conformers.rough_mixture(CompiledSurface(potential), temperatures)
            targets = targets_of(self.job, self.settings, self._final, mixture)
            problem = self._problem(temperatures, mixture)
            self._forecast = trial.forecast(problem, targets, potential)
        return self._forecast.warnings if self._forecast else []

    def plan(self) -> list[Stage]:
        search = self._conformers.stages()
        harmonic = [Stage("optimisation (a guess)", 1, 1, 8), hessian_stage(self.job)]
        if self.job.guide:
            paths = round(rounds.foreseen_paths(self._parts, self._allowed))
            first = Stage("the first corrections", paths, self._costs.of_paths, 1)
            return [
                *search,
                *self._guide.stages(),
                *harmonic,
                *self._guide.ladder.with_upper_levels(first),
            ]
        if self._forecast:
            return [*search, *harmonic, Stage("path integrals", 1, self._forecast.evaluations, 1)]
        return [*search, *harmonic, Stage("the first round", 1, self._costs.first_round(), 1)]

    def guide_work(self) -> GuideWork | None:
        walkers = self._costs.of_paths
        if self._parts:
            return self._guide.work(rounds.foreseen_on_the_guide(self._parts), walkers)
        if not self._forecast:
            return self._guide.work(self._costs.first_round(), walkers)
        evaluations = round(_WITH_ESTIMATORS * self._forecast.evaluations) * self._has_stand_in
        work = self._guide.work(evaluations, walkers) or GuideWork(0, walkers)
        return work._replace(sampling_seconds=self._forecast.seconds)

    def run(self, run: Run) -> None:
        for temperatures in self.job.additions["temperatures"]:
            self._conformers.find(run, max(temperatures), self._costs.for_searching)
            surface = self._grow_the_guide(run, temperatures)
            self._guide.begin_audit(run)
            suffix = f", addition {len(self._parts)}" if self._parts else ""
            part = self._about_the_minima(run, temperatures, surface, suffix)
            self._parts.append(self._on_a_wide_guide(run, part))
            if len(self._parts) == 1:
                self._guide.audit(run, self._parts[0].gradient_tolerance())
            self._begin(run, self._parts[-1])
            if self._guide.fits_itself:
                self._first_round(run)
                self._improve_a_poor_guide(run)
        while not self._ending:
            for part in self._parts:
                part.sample_and_correct(run)
            if self._engine_jumps(run):
                self._ending = "jumps"
            else:
                self._ending = rounds.plan_next(self._parts, self._allowed)
        for part in self._parts if self._guide.knows_its_limits else ():
            self._guide.inspect(part.beads_to_inspect(), part.bearable_share(fewest=2))
        replace_text(run.folder / analysis.TABLE, analysis.table(self.analyse()))

    @property
    def _allowed(self) -> float:
        """The engine's evaluations that are left for the path integrals, all rounds together."""
        spent = self._costs.reserve + self._guide.farmed + self._conformers.cost + self._discarded
        return self._costs.limit - spent - (0 if self.job.ladder else self._dboc_tasks)

    def _guide_with(self, points: int) -> Guide:
        job = self.job.at(self._conformers.geometries[0])
        if job.guide and points:
            settings = job.guide.model_copy(update={"training_points": points})
            job = dataclasses.replace(job, guide=settings)
        guide = Guide(job, max(job.additions["temperatures"][0]), self._wall)
        guide.ladder.allowed = min(guide.ladder.allowed, self._costs.for_the_ladder)
        return guide

    def _grow_the_guide(self, run: Run, temperatures: list[float]) -> Surface:
        """It grows further for temperatures that are added outside the range that it knows."""
        conformers = self._conformers
        if not self._parts:
            count = partial(
                self._costs.training_points, len(conformers.geometries), conformers.cost
            )
            self._guide = self._guide_with(run.once("training points", count))
            return self._guide.grow(run, self._explorer(temperatures))
        known = [temperature for part in self._parts for temperature in part.problem.temperatures]
        is_outside = min(temperatures) < min(known) or max(temperatures) > max(known)
        if self._guide.fits_itself and is_outside:
            self._guide.grow_further(run, self._explorer(temperatures))
        return self._guide.surface or run.engine

    def _explorer(self, temperatures: list[float]) -> Explorer:
        """One guide serves all these temperatures, so it grows on the coldest and the hottest."""
        geometries = self._conformers.geometries
        job = self.job.at(geometries[0])
        masses = linear(job.system.masses, self._final, 1.0)
        rings = []
        for temperature in min(temperatures), max(temperatures):
            settings = ring_settings(
                self.settings, temperature, usual_timestep(self._costs.fastest)
            )
            beads = min(64, self._costs.first_beads(temperature))
            rings.append((settings, make_ring(job, settings, beads, masses, self._wall)))
        return ring_explorer(job, rings, geometries)

    def _about_the_minima(
        self, run: Run, temperatures: list[float], surface: Surface, suffix: str
    ) -> PathIntegrals:
        """The minima decide which atoms are alike, and the beads and time steps."""
        guide = self._guide.surface
        ladder = self._guide.ladder
        mixture = self._conformers.mixture(run, ladder.teacher(run), guide, temperatures)
        problem = self._beyond_the_surface(run, self._problem(temperatures, mixture), surface)
        if guide:
            is_tight = self._allowed < 2 * FEWEST_PATHS * self._costs.of_paths
            places = range(len(run.levels) if self.job.ladder else 0)
            problem = dataclasses.replace(
                problem,
                guide=guide.potential,
                excess=self._guide.excess(run, FIRST_PATHS, 2 if is_tight else 1),
                by_level=[
                    self._conformers.relaxed_on(ladder.lowered(guide, at), mixture, temperatures)
                    for at in places
                ],
            )
        targets = targets_of(self.job, self.settings, self._final, mixture)
        return PathIntegrals(problem, targets, surface, suffix)

    def _on_a_wide_guide(self, run: Run, part: PathIntegrals) -> PathIntegrals:
        """If the rings would reach the guide's wall, it first learns the beads that do."""

        def is_narrow() -> bool:
            left = self._allowed - 2 * FIRST_PATHS * self._costs.of_paths
            can_pay = bool(self.job.ladder) or left > self._guide.farmed
            return can_pay and self._guide.straying(part.beads_to_inspect()) > part.bearable_share()

        is_learned = self._guide.fits_itself and self._guide.knows_its_limits
        if not (is_learned and run.once(f"whether the guide is narrow{part.suffix}", is_narrow)):
            return part
        suffix = f"{part.suffix}, on a wider guide"
        surface = self._guide.widen(run, part.beads_to_inspect(), f"training{suffix}")
        return self._about_the_minima(run, part.problem.temperatures, surface, suffix)

    def _beyond_the_surface(self, run: Run, problem: Problem, surface: Surface) -> Problem:
        """Add the DBOC and the exchange of nuclei, for the lowest minimum."""
        limit = problem.mixture.leader(0).limit
        system = self.job.at(limit.reference.positions).system
        if self.side_program:
            changed = np.flatnonzero(problem.final != system.masses).tolist()
            atoms = adiabatic.takes_correction(system, changed)
            found = partial(adiabatic.coefficients, run, system, atoms)
            dboc, self._dboc_tasks = run.once(
                f"the DBOC by {self.settings.dboc}".removesuffix(" by True"), found
            )
            problem = dataclasses.replace(problem, dboc=dboc)
        is_singlet = system.multiplicity == 1 and not self.job.natural
        if is_singlet and limit.turns_freely and limit.is_minimum:
            problem = dataclasses.replace(problem, rotor=RotatingMolecule(system, surface))
        return problem

    def _problem(self, temperatures: list[float], mixture: Mixture) -> Problem:
        return Problem(
            job=self.job,
            settings=self.settings,
            temperatures=temperatures,
            final=spread_over_like_atoms(self.job.system.masses, self._final, mixture),
            wall=self._wall,
            mixture=mixture,
        )

    def _begin(self, run: Run, integrals: PathIntegrals) -> None:
        """Finish what a stop has left unfinished, and ask for the shortest runs that will do."""
        integrals.resume(run)
        for_the_audit = 0 if self._guide.fits_itself else audit.USUAL_COST  # which needs the paths
        left = self._allowed - for_the_audit - sum(part.evaluations() for part in self._parts[:-1])
        each_path = sum(shift.cost for shift in integrals.corrections)
        excess = integrals.problem.excess
        fewest = max(FEWEST_PATHS, 2 * excess.stride if excess else 0)
        for term in integrals.finest:
            term.begin(int(np.clip(left / max(each_path, 1), fewest, FIRST_PATHS)))

    def _first_round(self, run: Run) -> None:
        """A guide that is sure to be kept can be sampled further while the engine corrects it."""
        first = self._parts[-1]
        is_sound = self._guide.rms_error < _SOUND * min(first.problem.temperatures)
        plan_ahead = partial(rounds.plan_ahead, first) if is_sound else None
        # With few evaluations left, the engine limits the precision, and more steps are wasted.
        count = _ROUNDS_AHEAD if self._allowed > 2 * first.evaluations() else 1
        first.sample_and_correct(run, plan_ahead, count)

    def _improve_a_poor_guide(self, run: Run) -> None:
        """If the first round shows it too poor to correct, it grows, and the round is repeated."""
        first = self._parts[-1]

        def is_worthwhile() -> bool:
            left = self._allowed - sum(part.evaluations() for part in self._parts)
            can_pay = left > self._guide.farmed + 2 * first.evaluations()
            return first.has_a_poor_guide() and can_pay and not self._engine_jumps(run)

        if run.once(f"whether to improve the guide{first.suffix}", is_worthwhile):
            temperatures = first.problem.temperatures
            self._discarded += first.evaluations()
            self._guide.grow_further(run, self._explorer(temperatures), times=2)
            assert self._guide.surface is not None
            suffix = f"{first.suffix}, on a better guide"
            self._parts[-1] = self._about_the_minima(run, temperatures, self._guide.surface, suffix)
            self._begin(run, self._parts[-1])

    def _engine_jumps(self, run: Run) -> bool:
        """Test the engine on the paths. More of them cannot average a jump of its energy away."""

        def points(paths: Correction, *suspects: int) -> Points:
            positions = [paths.geometries(path) for path in (*suspects, *range(FEWEST_PATHS))]
            return run.levels[0].points(np.concatenate(positions)).without_failures()  # cached

        first = self._parts[0]
        verdicts = self._guide.verdicts
        if paths := first.finest[0].correction:  # a guide from a file has no points to audit on
            verdicts.audit(run, first.gradient_tolerance(), partial(points, paths))
        for part in self._parts:
            for number, paths in enumerate(part.corrections, start=1):
                if len(paths.state) >= FEWEST_PATHS and (suspect := paths.outlier()) is not None:
                    name = f"testing path {suspect + 1} of correction {number}{part.suffix}"
                    if verdicts.finds_a_jump(run, name, partial(points, paths, suspect)):
                        return True
        return False

    def analyse(self) -> Analysis:
        """While added temperatures are under way, the results are those of the earlier ones."""
        parts = [part for part in self._parts if all(term.has_samples for term in part.finest)]
        if not parts:
            return Analysis()
        outcomes = [outcome for part in parts for outcome in part.outcomes()]
        return self._guide.add_to(analysis.analyse(outcomes, self._final, self._ending))
