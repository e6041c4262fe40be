"""The `pimd` driver: every bead count, lambda and replica runs at once."""

import numpy as np

from drivers.common import papers
from drivers.common.coordinates import wall_of
from drivers.common.hessian import hessian, hessian_stage
from drivers.common.pairs import pair_figures
from drivers.pimd import analysis, figures
from drivers.pimd.settings import PimdSettings
from drivers.pimd.switch import SWITCHES
from drivers.pimd.walker import RingPolymer, make_ring
from farm.arrays import Floats
from farm.driver import Analysis, Driver, Stage
from farm.engines.base import CompiledEngine
from farm.inputs.job import Job
from farm.requests import Results
from farm.runs.live import Run


class Pimd(Driver[PimdSettings]):
    settings_type = PimdSettings
    copies = "replicas"
    citations = (papers.ISOTOPES,)
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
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

    def plan(self) -> list[Stage]:
        settings = self.settings
        # The bead counts of a scan run side by side, so they count as one stage of their mean.
        walkers = len(settings.beads) * len(settings.lambdas) * settings.replicas
        beads = round(sum(settings.beads) / len(settings.beads))
        dynamics = Stage("dynamics", walkers, beads, settings.equilibration + settings.steps)
        return [hessian_stage(self.job)] * settings.harmonic_start + [dynamics]

    def prepare(self) -> None:
        trial = RingPolymer(self.job, self.settings, self._rings[0][0], None, self.job.rng())
        path = trial.state.motion.path
        if isinstance(self.job.engine, CompiledEngine):
            trial.advance(self.job.engine.potential(self.job.system), 0)
        else:
            trial.tell(Results(np.zeros(len(path)), np.zeros(path.shape)))

    def run(self, run: Run) -> None:
        settings, curvature = self.settings, None
        if settings.harmonic_start:
            curvature = run.once("Hessian", lambda: hessian(run, self.job.system.positions))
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
        run.walk("dynamics", [w for row in self._walkers for point in row for w in point])

    def _walker(
        self, run: Run, row: int, point: int, copy: int, curvature: Floats | None
    ) -> RingPolymer:
        settings, beads, tape = self.settings, self.settings.beads[row], None
        if settings.trajectory_every:
            tape = run.tape(f"trajectories/beads{beads}-lambda{point + 1}-replica{copy + 1}.xyz")
        rng, counts_pairs = (
            self.job.rng(beads, point, copy),
            beads == settings.beads[-1] and not point,
        )
        return RingPolymer(
            self.job, settings, self._rings[row][point], curvature, rng, counts_pairs, tape
        )

    def analyse(self) -> Analysis:
        return analysis.analyse(self.job, self.settings, self._final, self._walkers)
