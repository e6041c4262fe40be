"""The `beta` driver: a guide, the harmonic reference, then rounds of sampling and correcting."""

import dataclasses
from functools import partial

import numpy as np

from drivers.beta import analysis, figures
from drivers.beta.costs import FEWEST_PATHS, FIRST_CHECKS, FIRST_PATHS, Costs
from drivers.beta.description import describe
from drivers.beta.harmonic import harmonic_limit
from drivers.beta.integrals import PathIntegrals
from drivers.beta.settings import MAX_BEADS, BetaSettings
from drivers.beta.targets import targets_of
from drivers.beta.terms import Problem, ring_settings
from drivers.common.guides import audit
from drivers.common.guides.growth import Guide
from drivers.common.guides.learner import Explorer
from drivers.common.guides.rings import ring_explorer
from drivers.common.isotopes.reference import usual_timestep
from drivers.common.rings import correction
from drivers.common.rings.control_variates import MAX_ATOMS
from drivers.common.rings.correction import Correction
from drivers.common.rings.polymer import make_ring
from drivers.common.rings.switch import linear
from drivers.common.structure.coordinates import wall_of
from drivers.common.structure.hessian import hessian_stage
from farm.basics.errors import InputError
from farm.basics.files import replace_text
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.chemistry.units import KELVIN
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage
from farm.scheduling.surfaces import Surface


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
        self._costs = Costs(job, settings, targets_of(settings, system, final, system.positions))
        coldest = min(settings.temperatures)
        if not job.natural and self._costs.first_beads(coldest) > MAX_BEADS:
            raise InputError(
                f"beta.temperatures: {coldest / KELVIN:g} K needs over {MAX_BEADS} beads"
            )
        self._guide = self._guide_with(self._costs.training_points())
        self._integrals: PathIntegrals | None = None
        self._on_the_reference = 0  # evaluations
        self._warnings: list[str] = []
        self._ending = ""  # why the run has stopped

    def plan(self) -> list[Stage]:
        harmonic = [Stage("optimisation (a guess)", 1, 1, 8), hessian_stage(self.job)]
        if not self.job.guide:
            return [*harmonic, Stage("the first round", 1, self._costs.first_round(), 1)]
        first = Stage("the first corrections", FIRST_PATHS, self._costs.of_paths, 1)
        return [*self._guide.stages(), *harmonic, first]

    def guide_work(self) -> GuideWork | None:
        return self._guide.work(self._costs.first_round(), self._costs.of_paths)

    def run(self, run: Run) -> None:
        self._guide = self._guide_with(run.once("training points", self._costs.training_points))
        surface = self._guide.grow(run, self._explorer())
        integrals = self._about_the_minimum(run)
        self._guide.audit(run, integrals.gradient_tolerance())
        self._begin(run, integrals, surface)
        while not self._ending:
            run.walk("path integrals", integrals.series, on=surface)
            correction.correct(run, integrals.corrections, run.engine - surface)
            if self._engine_jumps(run, integrals):
                self._ending = "jumps"
            else:
                self._ending = integrals.plan_next_round(self._allowed)
        if integrals.corrections:
            self._guide.inspect(integrals.corrected_beads())
        replace_text(run.folder / analysis.TABLE, analysis.table(self.analyse()))

    @property
    def _allowed(self) -> float:
        """The engine's evaluations that are left for the path integrals, all rounds together."""
        return self._costs.limit - FIRST_CHECKS - self._guide.farmed - self._on_the_reference

    def _guide_with(self, points: int) -> Guide:
        job = self.job
        if job.guide and points:
            guide = job.guide.model_copy(update={"training_points": points})
            job = dataclasses.replace(job, guide=guide)
        return Guide(job, max(self.settings.temperatures), self._wall)

    def _explorer(self) -> Explorer:
        """One guide serves all temperatures, so it is grown on the coldest and the hottest."""
        job = self.job
        masses = linear(job.system.masses, self._final, 1.0)
        rings = []
        for temperature in min(self.settings.temperatures), max(self.settings.temperatures):
            settings = ring_settings(
                self.settings, temperature, usual_timestep(self._costs.fastest)
            )
            beads = min(64, self._costs.first_beads(temperature))
            rings.append((settings, make_ring(job, settings, beads, masses, self._wall)))
        return ring_explorer(job, rings)

    def _about_the_minimum(self, run: Run) -> PathIntegrals:
        """The minimum decides which atoms are alike, and the beads and time steps."""
        job = self.job
        guide = self._guide.surface
        harmonic = harmonic_limit(run, job, guide, self._wall)
        self._on_the_reference = harmonic.cost
        self._warnings = harmonic.warnings
        x = harmonic.reference.positions
        problem = Problem(
            job=job,
            settings=self.settings,
            final=self._final,
            wall=self._wall,
            reference=harmonic.reference,
            turns_freely=harmonic.turns_freely,
            period=harmonic.period,
            guide=guide.potential if guide else None,
        )
        targets = targets_of(self.settings, job.system, self._final, x, harmonic.is_free)
        return PathIntegrals(problem, targets)

    def _begin(self, run: Run, integrals: PathIntegrals, surface: Surface) -> None:
        """Finish what a stop has left unfinished, and ask for the shortest runs that will do."""
        run.keep("refinements", [integrals])
        run.keep("path integrals", integrals.series, may_grow=False)
        run.keep(correction.STORED_AS, integrals.corrections)
        self._integrals = integrals
        run.walk("path integrals", integrals.series, on=surface)
        for_the_audit = 0 if self._guide.fits_itself else audit.USUAL_COST  # which needs the paths
        affordable = (self._allowed - for_the_audit) / self._costs.of_paths
        for term in integrals.terms:
            term.begin(int(max(FEWEST_PATHS, min(FIRST_PATHS, affordable))))

    def _engine_jumps(self, run: Run, integrals: PathIntegrals) -> bool:
        """Test the engine on the paths. More of them cannot average a jump of its energy away."""

        def points(paths: Correction, *suspects: int) -> Points:
            positions = [paths.geometries(path) for path in (*suspects, *range(FEWEST_PATHS))]
            return run.engine.points(np.concatenate(positions)).without_failures()  # cached

        for number, paths in enumerate(integrals.corrections, start=1):
            if number == 1:
                self._guide.audit(run, integrals.gradient_tolerance(), partial(points, paths))
            if (suspect := paths.outlier()) is not None:
                name = f"testing path {suspect + 1} of correction {number}"
                if self._guide.finds_a_jump(run, name, partial(points, paths, suspect)):
                    return True
        return False

    def analyse(self) -> Analysis:
        integrals = self._integrals
        if not integrals or not all(term.has_samples for term in integrals.terms):
            return Analysis()
        found = analysis.analyse(integrals.problem, integrals.outcomes(), self._ending)
        found.warnings += self._warnings
        return self._guide.add_to(found)
