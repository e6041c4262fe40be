"""The `pimd` driver: every bead count, lambda and replica runs at once."""

from functools import partial
from typing import Any, cast

import numpy as np

from drivers.common.guides.growth import Guide
from drivers.common.guides.rings import ring_explorer
from drivers.common.isotopes.crystal import InfiniteCrystal
from drivers.common.rings import correction
from drivers.common.rings.control_variates import MAX_ATOMS, spacing_in_a_cell
from drivers.common.rings.correction import RingCorrection
from drivers.common.rings.polymer import RingPolymer, make_ring
from drivers.common.rings.switch import SWITCHES
from drivers.common.sampling.trajectory import frame_writers
from drivers.common.sampling.warming import warm_up
from drivers.common.structure.cluster import usual_wall
from drivers.common.structure.coordinates import wall_of
from drivers.common.structure.hessian import hessian, hessian_stage
from drivers.common.structure.pairs import pair_figures
from drivers.pimd import analysis, figures, guided
from drivers.pimd.description import describe
from drivers.pimd.settings import PimdSettings
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value
from farm.scheduling.surfaces import CompiledSurface

_GRADIENT_TOLERANCE = 1e-3  # the virial estimators are as wrong as the gradient is
_FEWEST_PATHS = 4  # of each ring polymer, for the engine to correct
_NEED_A_GUIDE = "guided", "correct_every", "corrected_beads", "contracted_beads", "outer_steps"


def _allows_control_variates(job: Job) -> bool:
    """They take a few more gradients of the surface that the ring moves on."""
    settings: Any = job.settings
    is_cheap = settings.guided == "reweight" if job.guide else job.engine.is_compiled
    return is_cheap and settings.beads[0] > 1 and len(job.system.masses) <= MAX_ATOMS


def _usual_spacing(job: Job) -> int:
    """The steps between samples of the estimators with control variates."""
    if job.natural or not _allows_control_variates(job):
        return 0
    if job.system.cell is not None:
        return spacing_in_a_cell(job.system, cast(PimdSettings, job.settings).beads[0])
    return 4 if (job.guide or job.engine).is_costly else 64


class Pimd(Driver[PimdSettings]):
    """Path-integral molecular dynamics, with thermodynamic integration over the masses."""

    settings_type = PimdSettings
    describe = staticmethod(describe)
    copies = "replicas"
    uses_guide = True
    uses_ladder = True
    for_cells = True
    citations: tuple[str, ...] = cite("marsalek2014", "takahashi1984")
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        return {"quiet_every": _usual_spacing(job), "wall": usual_wall(job.system)}

    @classmethod
    def state_point(cls, job: Job) -> list[float]:
        settings = cast(PimdSettings, job.settings)
        return [settings.temperature, *settings.substituted_masses(job)]

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = self.settings
        self._check_keys()
        self.citations += cite("ceriotti2010") if settings.thermostat == "langevin" else ()
        self._final = settings.masses_after(job)
        initial = job.system.masses
        final = initial if self._final is None else self._final
        wall = wall_of(job, settings.wall)
        switch = [SWITCHES[settings.switch](initial, final, at) for at in settings.lambdas]
        self._rings = [
            [make_ring(job, settings, beads, masses, wall) for masses in switch]
            for beads in settings.beads
        ]
        self._guide = Guide(job, settings.temperature, wall)
        self._grid: list[list[list[RingPolymer]]] = []  # by bead count, lambda and replica
        self._corrections: dict[RingPolymer, RingCorrection] = {}
        self._harmonic: dict[str, Value] = {}
        self._crystal: InfiniteCrystal | None = None

    def _check_keys(self) -> None:
        job = self.job
        settings = self.settings
        if job.guide and settings.steps < _FEWEST_PATHS * settings.correct_every:
            raise InputError(
                f"pimd.steps: with a guide, take {_FEWEST_PATHS} times correct_every or more"
            )
        if job.ladder and settings.guided == "contract":
            raise InputError('pimd.guided: "contract" needs the engine\'s gradients, so no ladder')
        for key in _NEED_A_GUIDE:
            if not job.guide and f"pimd.{key}" not in job.left_out:
                raise InputError(f"pimd.{key} needs a [guide]")
        if settings.quiet_every and not _allows_control_variates(job):
            raise InputError(
                f"pimd.quiet_every: these estimators are for up to {MAX_ATOMS} atoms and 2 beads "
                "or more, which move on a compiled surface or a guide alone, as with [guide] "
                'name = "learned"'
            )

    def plan(self) -> list[Stage]:
        settings = self.settings
        # The bead counts of a scan run side by side, so they count as one stage of their mean.
        walkers = len(settings.beads) * len(settings.lambdas) * settings.replicas
        beads = round(sum(settings.beads) / len(settings.beads))
        dynamics = Stage("dynamics", walkers, beads, settings.all_steps)
        if not self.job.guide:
            return [hessian_stage(self.job), dynamics] if settings.harmonic_start else [dynamics]
        rounds = dynamics.rounds // settings.outer_steps
        contracted = Stage("contracted rings", walkers, settings.contracted_beads, rounds)
        some = settings.corrected_beads or beads
        paths = walkers * (settings.steps // settings.correct_every)
        whole = Stage("corrections", paths, min(beads, some + bool(settings.quiet_every)), 1)
        on_engine = [contracted] if settings.guided == "contract" else []
        return self._guide.stages() + on_engine + self._guide.ladder.with_upper_levels(whole)

    def guide_work(self) -> GuideWork | None:
        settings = self.settings
        copies = len(settings.lambdas) * settings.replicas
        evaluations = copies * sum(settings.beads) * settings.all_steps
        return self._guide.work(evaluations, copies * len(settings.beads))

    def prepare(self) -> None:
        spare = RingPolymer(self.job, self.settings, self._rings[0][0], None, self.job.rng())
        warm_up(self.job, spare)

    def run(self, run: Run) -> None:
        settings = self.settings
        system = self.job.system
        surface = self._guide.grow(run, ring_explorer(self.job, [(settings, self._rings[-1][0])]))
        self._guide.audit(run, _GRADIENT_TOLERANCE)
        curvature = None
        if settings.harmonic_start:
            curvature = run.once("Hessian", partial(hessian, surface, system, system.positions))
            if system.cell is not None and self._final is not None:
                self._crystal = InfiniteCrystal(system, system.positions, curvature)
        copies = range(settings.replicas)
        self._grid = [
            [
                [self._polymer(run, row, point, copy, curvature) for copy in copies]
                for point in range(len(settings.lambdas))
            ]
            for row in range(len(settings.beads))
        ]
        polymers = [polymer for row in self._grid for point in row for polymer in point]
        if self._guide.surface:
            self._sample_and_correct(run, polymers, self._guide.surface)
        else:
            run.walk("dynamics", polymers)

    def _sample_and_correct(
        self, run: Run, polymers: list[RingPolymer], guide: CompiledSurface
    ) -> None:
        if self._guide.knows_its_limits and self._final is not None:
            self._harmonic = guided.harmonic_results(
                self.job, self.settings.temperature, self._final, guide
            )
        corrections = list(self._corrections.values())
        run.keep(correction.STORED_AS, corrections)
        settings = self.settings
        excess = self._guide.excess(run, settings.steps // settings.correct_every)
        moves_on = guide if settings.guided == "reweight" else run.engine - guide
        with run.correcting(partial(correction.new_walkers, corrections, excess)):
            run.walk("dynamics", polymers, moves_on)
        correction.correct(run, corrections, excess)
        paths = [path for polymer in polymers for path in polymer.state.snapshots]
        self._guide.inspect(np.concatenate(paths))

    def _polymer(
        self, run: Run, row: int, point: int, copy: int, curvature: Floats | None
    ) -> RingPolymer:
        job = self.job
        settings = self.settings
        beads = settings.beads[row]
        guide = self._guide.surface
        start = job, settings, self._rings[row][point], curvature, job.rng(beads, point, copy)
        polymer: RingPolymer
        if guide and settings.guided == "contract":
            polymer = guided.ContractedRing(*start, guide.potential)
        else:
            counts_pairs = beads == settings.beads[-1] and not point and not guide
            polymer = RingPolymer(*start, counts_pairs, every=settings.quiet_every or 0)
        name = f"trajectories/beads{beads}-lambda{point + 1}-replica{copy + 1}.xyz"
        shown = _beads if settings.trajectory == "beads" else _centroids
        observers = frame_writers(run, name, job.system, settings.trajectory_every, shown)
        if guide:
            observers.append(guided.snapshot_taker(settings))
            self._corrections[polymer] = guided.correction_of(
                polymer, guide.potential, settings.corrected_beads
            )
        polymer.observers = observers
        return polymer

    def analyse(self) -> Analysis:
        found = analysis.analyse(
            self.job, self.settings, self._final, self._grid, self._corrections, self._crystal
        )
        found.results |= self._harmonic if found.results else {}
        return self._guide.add_to(found)


def _beads(polymer: RingPolymer) -> Floats:
    return polymer.state.motion.path


def _centroids(polymer: RingPolymer) -> Floats:
    return np.asarray(polymer.state.motion.path.mean(axis=0))
