"""The `pimc` driver."""

import math
from typing import Any, cast

import numpy as np

from drivers.common.guides.growth import Guide
from drivers.common.guides.learner import Round
from drivers.common.guides.sampling import start_of
from drivers.common.guides.watching import watch
from drivers.common.rings import correction
from drivers.common.sampling.moves import Moves
from drivers.common.sampling.streams import key_of
from drivers.common.sampling.warming import warm_up
from drivers.common.structure.cluster import usual_wall
from drivers.common.structure.coordinates import coordinates_of, wall_of
from drivers.common.structure.pairs import Pairs, pair_figures
from drivers.pimc import analysis, figures, guided
from drivers.pimc.description import describe
from drivers.pimc.settings import PimcSettings
from drivers.pimc.sweeps import SweepSetup
from drivers.pimc.walker import PathChain
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.topology import Topology
from farm.chemistry.units import KELVIN
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage
from farm.scheduling.surfaces import Surface

# For growing a guide: the chains' temperatures over the job's, their beads, and their evaluations.
_HEAT, _MOST_BEADS, _SAMPLING = (1.0, 1.5, 2.0, 1.0), 128, 100_000
_GRADIENT_TOLERANCE = 1e-3  # the virial estimator is as wrong as the gradient is


class Pimc(Driver[PimcSettings]):
    settings_type = PimcSettings
    describe = staticmethod(describe)
    copies = "chains"
    uses_guide = True
    uses_ladder = True
    citations = cite("sprik1985", "czako2010")
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        return {"wall": usual_wall(job.system)}

    @classmethod
    def state_point(cls, job: Job) -> list[float]:
        return [cast(PimcSettings, job.settings).temperature]

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = self.settings
        if not job.guide and "pimc.corrected_paths" not in job.left_out:
            raise InputError("pimc.corrected_paths needs a [guide]")
        self._rules = SweepSetup(
            key=0,
            moves=Moves.of(
                Topology(job.system), 1 / settings.temperature, wall_of(job, settings.wall)
            ),
            masses=job.system.masses,
            tuning=settings.tuning_sweeps,
            equilibration=settings.equilibration or 0,
            path_moves=settings.path_moves,
            segment=settings.segment or 0,
            is_virial=settings.estimator == "virial",
            coordinates=coordinates_of(job),
            pairs=Pairs.of(job.system).table,
        )
        self._chains: list[PathChain] = []
        self._correction: guided.PathCorrection | None = None
        self._guide = Guide(job, max(settings.temperature, 300 * KELVIN), self._rules.moves.wall)

    def plan(self) -> list[Stage]:
        if not self.job.guide:
            return self._sweeps()
        settings = self.settings
        beads = guided.corrected_beads(settings.beads)
        paths = Stage("corrections", settings.corrected_paths, beads, 1, self._rules.is_virial)
        return [*self._guide.stages(), *self._guide.ladder.with_upper_levels(paths)]

    def guide_work(self) -> GuideWork | None:
        evaluations = sum(stage.evaluations for stage in self._sweeps())
        return self._guide.work(evaluations, self.settings.chains)

    def _sweeps(self) -> list[Stage]:
        settings = self.settings
        beads = settings.beads
        sweeps = settings.all_sweeps
        segment = settings.segment or max(1, min(beads // 8, 16))
        gradients = self._rules.is_virial
        staging = Stage(
            "staging", settings.chains, segment, sweeps * -(-beads // segment), gradients
        )
        whole = Stage(
            "whole paths", settings.chains, beads, sweeps * settings.path_moves, gradients
        )
        return [staging, whole] if beads > 1 else [whole]

    def prepare(self) -> None:
        warm_up(self.job, PathChain(self.job.system, self.settings, self._rules))

    def run(self, run: Run) -> None:
        self._guide.grow(run, self._explore)
        self._guide.audit(run, _GRADIENT_TOLERANCE if self._rules.is_virial else math.inf)
        self._chains = [
            PathChain(self.job.system, self.settings, self._rules._replace(key=key_of(self.job, n)))
            for n in range(self.settings.chains)
        ]
        if self._guide.surface:
            self._sample_and_correct(run, self._guide.surface)
        else:
            run.walk("sweeps", self._chains)

    def _sample_and_correct(self, run: Run, guide: Surface) -> None:
        settings = self.settings
        each = -(-settings.corrected_paths // settings.chains)
        keepers = [guided.KeepingPaths(chain, each) for chain in self._chains]
        run.walk("sweeps on the guide", keepers, on=guide)
        left_out = analysis.left_out(settings, self._chains)
        paths = guided.PathCorrection(self._rules, keepers, left_out, settings.corrected_paths)
        run.keep(f"{correction.STORED_AS} after {settings.steps} sweeps", [paths])
        correction.correct(run, [paths], self._guide.excess(run, len(paths.snapshots)))
        self._correction = paths
        self._guide.inspect(np.concatenate([snapshot.beads for snapshot in paths.snapshots]))
        self._guide.compare(paths.first_beads(self._guide.ladder.teacher(run)))

    def _explore(self, run: Run, request: Round) -> Floats:
        """Short chains, some of them hotter. A long path is shortened with the same time slice."""
        job = self.job
        beads = min(self.settings.beads, _MOST_BEADS)
        steps = _SAMPLING // (len(_HEAT) * beads * (1 + self.settings.path_moves)) + 10
        changes = {"beads": beads, "equilibration": steps // 4, "steps": steps}
        settings = self.settings.model_copy(update=changes)
        moves = self._rules.moves
        chains = []
        for index, heat in enumerate(_HEAT):
            rules = self._rules._replace(
                key=key_of(job, 0, request.number, index),
                moves=moves._replace(beta=moves.beta * beads / self.settings.beads / heat),
                tuning=steps // 4,
                equilibration=steps // 4,
                segment=0,
            )
            start = start_of(job, request, index, moves.wall)
            chains.append(PathChain(job.system, settings, rules, start))
        name = f"sampling for training {request.number + 1}"
        return watch(run, name, chains, request.guide, request.frames).frames

    def analyse(self) -> Analysis:
        if self.job.guide and not self._correction:
            return Analysis()  # the guide's own numbers must not pass for the engine's
        found = analysis.analyse(self.job, self.settings, self._chains, self._correction)
        return self._guide.add_to(found)
