"""The `pimd` driver: every bead count, lambda and replica runs at once."""

import functools

import numpy as np

from drivers.common.guides.growth import Guide
from drivers.common.guides.rings import quantum_sampler
from drivers.common.paths.polymer import RingPolymer, make_ring
from drivers.common.paths.quiet import MAX_ATOMS, spacing_in_a_cell
from drivers.common.paths.reweighting import FEWEST
from drivers.common.paths.switch import SWITCHES
from drivers.common.sampling.warming import warm_up
from drivers.common.structure.coordinates import wall_of
from drivers.common.structure.hessian import hessian, hessian_on, hessian_stage
from drivers.common.structure.pairs import pair_figures
from drivers.pimd import analysis, figures, guided
from drivers.pimd.description import describe
from drivers.pimd.guided import Correction
from drivers.pimd.settings import PimdSettings
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.engines.base import CompiledEngine
from farm.engines.learned.engine import Learned
from farm.kernels.potential import Potential
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value

_GRADIENT_TOLERANCE = 1e-3  # the virial estimators are as wrong as the gradient is


class Pimd(Driver[PimdSettings]):
    """Path-integral molecular dynamics, with thermodynamic integration over the masses."""

    settings_type = PimdSettings
    describe = staticmethod(describe)
    copies = "replicas"
    uses_guide = True
    for_cells = True
    citations: tuple[str, ...] = cite("marsalek2014", "takahashi1984")
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.citations += cite("ceriotti2010") if self.settings.thermostat == "langevin" else ()
        settings, initial = self.settings, job.system.masses
        self._final = settings.masses_after(job)
        final = initial if self._final is None else self._final
        wall = wall_of(job, settings.wall)
        path = [SWITCHES[settings.switch](initial, final, at) for at in settings.lambdas]
        self._rings = [
            [make_ring(job, settings, beads, masses, wall) for masses in path]
            for beads in settings.beads
        ]
        self._walkers: list[list[list[RingPolymer]]] = []
        self._guide = Guide(job, settings.temperature, wall)
        self._harmonic: dict[str, Value] = {}
        self._corrections: dict[RingPolymer, list[Correction]] = {}
        if job.guide and settings.steps < FEWEST * settings.correct_every:
            raise InputError(f"pimd.steps: with a guide, take {FEWEST} times correct_every or more")
        keys = {"guided", "correct_every", "corrected_beads", "contracted_beads", "outer_steps"}
        if not job.guide and (given := keys & settings.model_fields_set):
            raise InputError(f"pimd.{min(given)} needs a [guide]")
        self._quiet_every = self._choose_quiet_every()

    def _choose_quiet_every(self) -> int:
        job, given = self.job, self.settings.quiet_every
        surface, is_contracted = job.guide or job.engine, self.settings.guided == "contract"
        is_compiled = isinstance(surface, CompiledEngine) and not is_contracted
        if is_compiled and self.settings.beads[0] > 1 and len(job.system.masses) <= MAX_ATOMS:
            usual = 4 if isinstance(surface, Learned) else 0 if job.natural else 64
            if job.system.cell is not None:
                usual = spacing_in_a_cell(job.system, self.settings.beads[0])
            return usual if given is None else given
        if given:
            raise InputError(
                f"pimd.quiet_every: these estimators are for up to {MAX_ATOMS} atoms and 2 beads "
                'or more, which move on a compiled surface alone, as with [guide] name = "learned"'
            )
        return 0

    def plan(self) -> list[Stage]:
        settings = self.settings
        # The bead counts of a scan run side by side, so they count as one stage of their mean.
        walkers = len(settings.beads) * len(settings.lambdas) * settings.replicas
        beads = round(sum(settings.beads) / len(settings.beads))
        dynamics = Stage("dynamics", walkers, beads, settings.equilibration + settings.steps)
        if not self.job.guide:
            return [hessian_stage(self.job), dynamics] if settings.harmonic_start else [dynamics]
        rounds = dynamics.rounds // settings.outer_steps
        contracted = Stage("contracted rings", walkers, settings.contracted_beads, rounds)
        some = settings.corrected_beads or beads
        paths = walkers * (settings.steps // settings.correct_every)
        whole = Stage("corrections", paths, min(beads, some + (self._quiet_every > 0)), 1)
        on_engine = [contracted, whole] if settings.guided == "contract" else [whole]
        return self._guide.stages() + on_engine

    def guide_work(self) -> GuideWork | None:
        settings, copies = self.settings, len(self.settings.lambdas) * self.settings.replicas
        evaluations = copies * sum(settings.beads) * (settings.equilibration + settings.steps)
        return self._guide.work(evaluations, copies * len(settings.beads))

    def prepare(self) -> None:
        ring, rng = self._rings[0][0], self.job.rng()
        warm_up(self.job, RingPolymer(self.job, self.settings, ring, None, rng))

    def run(self, run: Run) -> None:
        settings, system, curvature = self.settings, self.job.system, None
        guide = self._guide.grow(run, quantum_sampler(self.job, [(settings, self._rings[-1][0])]))
        self._guide.audit(run, _GRADIENT_TOLERANCE)
        if settings.harmonic_start and guide:
            curvature = hessian_on(guide, system.positions)
        elif settings.harmonic_start:
            curvature = run.once("Hessian", lambda: hessian(run, system, system.positions))
        if guide and self._guide.knows_its_limits and self._final is not None:
            self._harmonic = guided.harmonic_results(run, self.job, settings, self._final, guide)
        self._walkers = [
            [
                [
                    self._walker(run, row, point, copy, curvature)
                    for copy in range(settings.replicas)
                ]
                for point in range(len(settings.lambdas))
            ]
            for row in range(len(settings.beads))
        ]
        walkers = [w for row in self._walkers for point in row for w in point]
        if guide is None:
            run.walk("dynamics", walkers)
            return
        self._corrections = {walker: [] for walker in walkers}
        on = guide if settings.guided == "reweight" else None
        ready = functools.partial(self._ready_corrections, guide)
        run.walk_and_follow(("dynamics", "corrections"), walkers, on, ready)
        self._guide.inspect(np.concatenate([path for w in walkers for path in w.state.snapshots]))

    def _ready_corrections(self, guide: Potential, known: int) -> list[Correction]:
        """By time first, so that a longer run only adds to the list."""
        new, walkers = [], list(self._corrections)
        for time in range(known // len(walkers), min(len(w.state.snapshots) for w in walkers)):
            for walker in walkers:
                new.append(Correction(walker, time, guide, self.settings.corrected_beads))
                self._corrections[walker].append(new[-1])
        return new

    def _walker(
        self, run: Run, row: int, point: int, copy: int, curvature: Floats | None
    ) -> RingPolymer:
        settings, beads, tape = self.settings, self.settings.beads[row], None
        if settings.trajectory_every:
            tape = run.tape(f"trajectories/beads{beads}-lambda{point + 1}-replica{copy + 1}.xyz")
        rng = self.job.rng(beads, point, copy)
        counts_pairs = beads == settings.beads[-1] and not point
        common = self.job, settings, self._rings[row][point], curvature, rng
        if self._guide.potential is None:
            return RingPolymer(*common, counts_pairs, tape, quiet_every=self._quiet_every)
        if settings.guided == "reweight":
            return guided.GuidedRing(*common, False, tape, quiet_every=self._quiet_every)
        return guided.ContractedRing(*common, tape, self._guide.potential)

    def analyse(self) -> Analysis:
        corrections = self._corrections if self.job.guide else None
        found = analysis.analyse(self.job, self.settings, self._final, self._walkers, corrections)
        found.results |= self._harmonic if found.results else {}
        return self._guide.add_to(found)
