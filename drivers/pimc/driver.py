"""The `pimc` driver."""

from drivers.common import papers
from drivers.common.sampling.moves import Moves
from drivers.common.sampling.streams import key_of
from drivers.common.sampling.warming import warm_up
from drivers.common.structure.coordinates import coordinates_of, wall_of
from drivers.common.structure.pairs import Pairs, pair_figures
from drivers.pimc import analysis, figures
from drivers.pimc.settings import PimcSettings
from drivers.pimc.sweeps import Rules
from drivers.pimc.walker import PathChain
from farm.chemistry.topology import Topology
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, Stage


class Pimc(Driver[PimcSettings]):
    settings_type = PimcSettings
    copies = "chains"
    citations = (papers.ZERO_POINT,)
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = self.settings
        self._rules = Rules(
            key=0,
            moves=Moves.of(
                Topology(job.system), 1 / settings.temperature, wall_of(job, settings.wall)
            ),
            masses=job.system.masses,
            equilibration=settings.equilibration,
            path_moves=settings.path_moves,
            segment=settings.segment or 0,
            is_virial=settings.estimator == "virial",
            coordinates=coordinates_of(job),
            pairs=Pairs.of(job.system).table,
        )
        self._chains: list[PathChain] = []

    def plan(self) -> list[Stage]:
        settings = self.settings
        beads, sweeps = settings.beads, settings.equilibration + settings.steps
        segment, gradients = settings.segment or max(1, min(beads // 8, 16)), self._rules.is_virial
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
        self._chains = [
            PathChain(self.job.system, self.settings, self._rules._replace(key=key_of(self.job, n)))
            for n in range(self.settings.chains)
        ]
        run.walk("sweeps", self._chains)

    def analyse(self) -> Analysis:
        return analysis.analyse(self.job, self.settings, self._chains)
