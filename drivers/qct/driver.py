"""The `qct` driver: the minimum, then the starts, then every trajectory at once."""

from typing import Any, cast

import numpy as np

from drivers.common.guides.audit import UNCORRECTED
from drivers.common.guides.growth import CHECK, STRAYING_TRAJECTORIES, Guide
from drivers.common.sampling.warming import warm_up
from drivers.qct import analysis, figures
from drivers.qct.description import describe
from drivers.qct.groups import EnergyGroup, groups_of, is_limited_by_the_surface
from drivers.qct.launch import Launcher
from drivers.qct.settings import QctSettings
from drivers.qct.walker import Trajectory, in_batches
from farm.basics.advice import explained
from farm.basics.errors import InputError, RunError
from farm.basics.papers import cite
from farm.chemistry.topology import Topology
from farm.chemistry.units import KELVIN
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value
from farm.scheduling.surfaces import Surface

_USUAL_REFINEMENTS = 2
_NEGLIGIBLE = 1e-3  # a guide's error, as a share of the spread of the potential energy


class Qct(Driver[QctSettings]):
    settings_type = QctSettings
    describe = staticmethod(describe)
    extendable = ("duration", "trajectories", "refinements")
    adjustable = ("fit_from", "barrier")
    copies = "trajectories"
    uses_guide = True
    uses_ladder = True
    citations: tuple[str, ...] = cite("czako2010")
    overlays = staticmethod(figures.overlays)
    figures = staticmethod(figures.figures)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        """A cluster's own modes take a molecule's turning for vibration, and so cannot hold it."""
        settings = cast(QctSettings, job.settings)
        molecules = [] if job.natural else Topology(job.system).molecules
        is_cluster = len(molecules) > 1 and max(map(len, molecules)) > 1
        frees_soft_modes = settings.zpe_constraint and settings.constrain_above
        numbers_modes = settings.quanta or settings.constrained_modes
        by_molecule = is_cluster and frees_soft_modes and not numbers_modes
        modes_of = settings.modes_of or ("molecules" if by_molecule else "system")
        grows = job.guide and job.guide.needs_fit and job.guide.knows_its_limits
        return {
            "modes_of": modes_of,
            "window": [0.0, 2.0] if modes_of == "molecules" else [-0.1, 0.1],
            "refinements": _USUAL_REFINEMENTS if grows else 0,
        }

    @classmethod
    def state_point(cls, job: Job) -> list[float]:
        settings = cast(QctSettings, job.settings)
        return [settings.temperature, *settings.energy]

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = self.settings
        self._launcher = Launcher(job, settings)
        if settings.energy:
            self.citations = cite("guo2004")
        self._trajectories = list[Trajectory]()
        # The energy in each vibration. A normal-mode start has about so much zero-point energy.
        scale = max(settings.energy, default=0) / self._launcher.modes or settings.temperature
        scale = max(scale, 1000 * KELVIN) if settings.initial == "normal-mode" else scale
        self._guide = Guide(job, scale, self._launcher.wall, for_trajectories=True)
        self._passes: list[list[EnergyGroup]] = []  # on each guide so far, at each energy
        self._poorer: list[EnergyGroup] = []  # on a guide with half the points of the latest
        self._refinements = settings.refinements or 0
        if settings.refinements and not self._guide.fits_itself:
            raise InputError("qct.refinements: that needs a [guide] that grows, with no file")

    def plan(self) -> list[Stage]:
        if not self.job.guide:
            return self._launcher.stages()
        further = [self._guide.further_stage(n + 1) for n in range(self._refinements)]
        further = [stage._replace(name=f"{stage.name} (if needed)") for stage in further]
        check = CHECK._replace(gradients=not self.job.ladder)
        return [*self._guide.stages(), check, *further, *(check for _ in further)]

    def guide_work(self) -> GuideWork | None:
        evaluations = sum(stage.evaluations for stage in self._launcher.stages())
        return self._guide.work(
            evaluations * (1 + self._guide.knows_its_limits), self._launcher.count
        )

    def prepare(self) -> None:
        start = np.array([self.job.system.positions, self.job.system.positions * 0])
        warm_up(self.job, Trajectory(self._launcher.rules, self.settings.steps, start))

    def run(self, run: Run) -> None:
        surface = self._guide.grow(run, self._launcher.explore)
        self._guide.audit(run, UNCORRECTED)
        if self.job.guide:
            self._run_and_refine(run)
            return
        self._trajectories = self._launcher.launch(run, surface, "", "trajectories")
        if self.job.engine.is_costly:
            run.walk("trajectories", in_batches(self._trajectories, surface))
        else:
            run.walk("trajectories", self._trajectories)

    def _run_and_refine(self, run: Run) -> None:
        """Each refinement grows the guide along the trajectories, and then runs them again."""
        if poorer := self._guide.with_half_the_points(run):
            self._poorer = self._run_as_a_test(run, poorer)
        for number in range(self._refinements + 1):
            prefix = f"refinement {number}: " if number else ""
            folder = f"trajectories-refined-{number}" if number else "trajectories"
            assert self._guide.surface is not None
            self._trajectories = self._launcher.launch(run, self._guide.surface, prefix, folder)
            batches = in_batches(self._trajectories, self._guide.surface)
            seen = self._guide.walk_and_check(run, f"{prefix}trajectories", batches)
            self._passes.append(groups_of(self.settings, self._trajectories, self._poorer))
            is_known = bool(self._poorer) and not self._is_limited_by_the_guide()
            is_settled = is_known and seen.strayed <= STRAYING_TRAJECTORIES
            if is_settled or number == self._refinements:
                return
            self._guide.refine_along(run, seen, number + 1)
            self._trajectories = []
            self._poorer = self._passes[-1]

    def _run_as_a_test(self, run: Run, poorer: Surface) -> list[EnergyGroup]:
        """There are no groups if this surface is too poor to have the minimum."""
        try:
            trajectories = self._launcher.launch(run, poorer, "half the points: ", "")
        except RunError:
            return []
        run.walk("half the points: trajectories", in_batches(trajectories, poorer), on=poorer)
        return groups_of(self.settings, trajectories)

    def _is_limited_by_the_guide(self) -> bool:
        return is_limited_by_the_surface(self._passes[-1], len(self.job.coordinates))

    def analyse(self) -> Analysis:
        if not self._trajectories:
            return Analysis()
        # Trajectories that are still under way cannot be compared with finished ones.
        is_whole = all(trajectory.is_finished() for trajectory in self._trajectories)
        groups = groups_of(self.settings, self._trajectories, self._poorer if is_whole else ())
        found = analysis.analyse(
            self.job,
            self.settings,
            self._launcher.rules,
            self._launcher.floor,
            groups,
            self._launcher.scaled_to,
        )
        if self._passes and found.results:
            self._add_the_guides_error(found)
        return self._guide.add_to(found)

    def _add_the_guides_error(self, found: Analysis) -> None:
        if not self._poorer:
            text = (
                "These are the guide's results, and its error cannot be estimated, so no error bar "
                'includes it. Write name = "learned" in [guide].'
            )
            if self._guide.relative_error > _NEGLIGIBLE:
                found.warnings.append(explained("uncorrected-guide", text))
            return
        analysis.add_passes(found, self._passes, self.job.natural)
        found.results["refinements"] = Value(len(self._passes) - 1)
        if self._is_limited_by_the_guide():
            remedy = "Raise refinements, and run the same command"
            remedy = remedy if self._guide.fits_itself else "Let it grow, by guide.start"
            text = f"The guide's error is the larger part of the error bar. {remedy}."
            found.warnings.append(explained("rate-unsettled", text))
