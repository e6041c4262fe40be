"""A job's guide, as every driver sees it. One that fits itself has the same life in all of them:

sample on it -> pick frames -> farm them -> refit, until fresh frames are predicted well enough
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from drivers.common.guides.excess import EngineLessGuide
from drivers.common.guides.ladder import Ladder
from drivers.common.guides.learner import Explorer, Learner, errors_on, evenly, extents, rms_error
from drivers.common.guides.loop import Candidates, label, learn
from drivers.common.guides.verdicts import Verdicts
from drivers.common.guides.watching import Seen, Watchable, watch
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.digests import short_digest
from farm.chemistry import units
from farm.chemistry.points import Points
from farm.engines.forcefield.engine import ForceField
from farm.engines.imls.engine import ImlsEngine
from farm.engines.learned.engine import Learned
from farm.inputs.expressions import Code
from farm.kernels.extrapolation import ExtrapolationMonitor
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value
from farm.scheduling.surfaces import CompiledSurface, Surface

CHECK = Stage("checking the guide", 1, 60, 1)
_INSPECTED = 4000  # frames
_MOST_INSPECTED = 40_000
_BLOWN_UP = 1e4  # bohr
_STRAYING = 0.005  # the share of frames that may lie where the guide extrapolates
STRAYING_TRAJECTORIES = 0.03
_MOST_DOUBLINGS = 1  # of a refinement's points, since the production leaves only so many frames
_REPEATED = 3  # rounds, when a guide grows further
_TOO_LARGE = 0.05  # of the spread of the energies


def _learner_for(
    job: Job, temperature: float, wall: Code, for_trajectories: bool, ladder: Ladder
) -> Learner | None:
    """Each is imported late, so that a job without one starts a second sooner."""
    match job.guide:
        case ForceField(needs_fit=True):
            from drivers.common.guides.force_field import ForceFieldLearner

            return ForceFieldLearner(job, job.guide, temperature, wall)
        case Learned(needs_fit=True):
            from drivers.common.guides.learned import SurfaceLearner

            return SurfaceLearner(job, job.guide, for_trajectories, ladder)
        case ImlsEngine(needs_fit=True):
            from drivers.common.guides.interpolated import ImlsLearner

            return ImlsLearner(job, job.guide)
    return None


class Guide:
    """`temperature` is the scale of the energies that matter. The job need not have a guide."""

    def __init__(
        self, job: Job, temperature: float, wall: Code, for_trajectories: bool = False
    ) -> None:
        self.surface: CompiledSurface | None = None  # once it is grown
        self.ladder = Ladder(job, temperature, for_trajectories)
        self.verdicts = Verdicts(job, temperature, self._for_the_cheapest_level)
        self._farmed = 0  # the points that it has had the cheapest level evaluate
        self.relative_error = 0.0  # along trajectories, as a share of the energies' spread
        self._job = job
        self._learner = _learner_for(job, temperature, wall, for_trajectories, self.ladder)
        self._training: list[Points] = []
        self._results: dict[str, Value] = {}
        self._warnings: list[str] = []

    @property
    def farmed(self) -> int:
        """The engine's evaluations for it."""
        return self.ladder.farmed if self._job.ladder else self._farmed + self.verdicts.cost

    @property
    def _advice(self) -> str:
        """A ladder's surface is at the engine's level, and a guide starts from the cheapest."""
        how = "more training_points" if self._job.ladder else "this one's surface in guide.start"
        return f"Grow it further in a new run, with {how}."

    @property
    def fits_itself(self) -> bool:
        return self._learner is not None

    @property
    def rms_error(self) -> float:
        """Of its energy on fresh points. It is 0 if that has not been measured."""
        return rms_error(self._learner.results if self._learner else {})

    @property
    def knows_its_limits(self) -> bool:
        return self._job.guide is not None and self._job.guide.knows_its_limits

    def stages(self) -> list[Stage]:
        if not self._learner:
            return []
        batches = [len(points.energies) for points in self._training]  # once it has grown
        batches = batches or [count for count in self._learner.batches if count]
        training = Stage("training", 1, round(np.mean(batches)), len(batches))
        return [training, *self.ladder.stages(sum(batches))]

    def work(self, evaluations: int, walkers: int) -> GuideWork | None:
        if self._learner and self.surface:
            return GuideWork(evaluations, walkers, self.surface.potential)
        if self._learner:
            return self._learner.work(evaluations, walkers)
        return GuideWork(evaluations, walkers) if self._job.guide else None

    def grow(self, run: Run, explore: Explorer) -> Surface:
        """The surface to sample on: the guide, or the engine if the job has none.

        Rounds depend on the seed, and never on the workers.
        """
        self.surface = run.guide
        if self._learner:
            self._learn(run, explore, self._learner.begin(run))
        return self.surface or run.engine

    def grow_further(self, run: Run, explore: Explorer, times: int = 1) -> None:
        """Repeat the last rounds, which have nearly half of the points, so many times."""
        assert self._learner is not None
        first = len(self._learner.batches)
        self._learner.batches += times * self._learner.batches[-_REPEATED:]
        self._learn(run, explore, first)

    def _learn(self, run: Run, explore: Explorer, first: int) -> None:
        learner = self._learner
        assert learner is not None
        count = len(learner.batches)
        rounds = [
            Candidates(f"training {n + 1} of {count}", partial(learner.frames, run, explore, n))
            for n in range(first, count)
        ]
        teacher = self.ladder.teacher(run)
        batches = learn(run, teacher, rounds, partial(learner.add, run), learner.will_go_on)
        self._training += batches
        self._farmed += sum(len(points.energies) for points in batches)
        self.surface = run.surface(learner.freeze(run))

    def excess(self, run: Run, paths: int, narrowest: int = 1) -> EngineLessGuide:
        """For corrections that have at least so many `paths` each.

        With a ladder, the engine gets at most one path in the `narrowest`.
        """
        assert self.surface is not None
        ladder = self.ladder
        strides = ladder.strides(run, self.rms_error, narrowest, paths // 2)
        on_teacher = ladder.teacher(run) - self.surface
        return EngineLessGuide(self._job, on_teacher, ladder.differences, strides)

    def _for_the_cheapest_level(self) -> Surface:
        assert self.surface is not None
        return self.ladder.lowered(self.surface, 0)

    def _training_points(self) -> Points:
        return Points.concatenated(self._training).without_failures()

    def begin_audit(self, run: Run) -> None:
        if self._training:
            self.verdicts.begin(run, self._training_points)

    def audit(self, run: Run, tolerance: float = np.inf) -> None:
        """Test the engine on the training points, if there are any.

        Results that rest on energies alone can bear any error of the gradient.
        """
        if self._training:
            self.verdicts.audit(run, tolerance, self._training_points)

    def refine(self, run: Run, points: Points) -> None:
        """Fit again, with points that the driver has had computed anyway."""
        assert self._learner is not None
        self._learner.add(run, points)
        self.surface = run.surface(self._learner.freeze(run))

    def further_stage(self, number: int) -> Stage:
        """The first two refinements along the production each double the points."""
        assert self._learner is not None
        points = max(10, sum(self._learner.batches)) * 2 ** min(number - 1, _MOST_DOUBLINGS)
        return Stage("refining the guide", 1, points, 1)

    def refine_along(self, run: Run, seen: Seen, number: int) -> None:
        """Fit again, with the least certain frames of a production that is then to be repeated."""
        stage = self.further_stage(number)
        frames = self._job.rng(0, number, 0, 0, 2).permutation(seen.all_frames())
        self._refine_among(run, frames, f"{stage.name} {number}", stage.batch)
        self._warnings.clear()

    def widen(self, run: Run, frames: Floats, name: str) -> Surface:
        """One more round, on frames of which a few have reached its wall."""
        assert self._learner is not None
        self._refine_among(run, frames, name, self._learner.batches[-1])
        return self.surface or run.engine

    def _refine_among(self, run: Run, frames: Floats, name: str, count: int) -> None:
        assert self._learner is not None
        candidates = Candidates(name, partial(self._learner.choose, run, frames, count))
        self.refine(run, label(run, self.ladder.teacher(run), candidates))
        self._farmed += count

    def with_half_the_points(self, run: Run) -> CompiledSurface | None:
        """What that changes in a result shows this guide's error. None if it has no points."""
        if self._learner:
            potential = self._learner.with_half_the_points(run)
        elif isinstance(guide := self._job.guide, Learned):
            from drivers.common.guides.learned import halved

            potential = halved(run, guide.surface).potential(self._job.system)
        else:
            potential = None
        return run.surface(potential) if potential else None

    def straying(self, frames: Floats) -> float:
        """The share of these frames that lie where a fitted guide extrapolates."""
        if not (self.knows_its_limits and self.surface and len(frames)):
            return 0.0
        frames = evenly(frames, _MOST_INSPECTED)
        return ExtrapolationMonitor(self.surface.potential).count(frames) / len(frames)

    def inspect(self, frames: Floats, tolerance: float = _STRAYING) -> None:
        """Warn if more of the production's frames stray than the results can bear."""
        if (share := self.straying(frames)) > min(tolerance, _STRAYING):
            self._warnings.append(
                explained(
                    "extrapolation",
                    f"The guide extrapolates on {100 * share:.2g}% of the frames. It rises there "
                    "as a wall, which may have kept the run from geometries that matter. "
                    + self._advice,
                )
            )

    def walk_and_check(self, run: Run, name: str, walkers: Sequence[Watchable]) -> Seen:
        """Run trajectories on it. Nothing corrects them, so the engine checks some frames."""
        assert self.surface is not None
        is_monitored = self.knows_its_limits
        seen = watch(run, name, walkers, self.surface.potential, _INSPECTED // 2, is_monitored)
        self._check(run, seen.frames)
        if is_monitored:
            self._results["guide_extrapolated"] = Value(seen.strayed, None, "of the trajectories")
        if seen.strayed > STRAYING_TRAJECTORIES:
            self._warnings.append(
                explained(
                    "extrapolation",
                    f"The guide extrapolates at some time in {seen.strayed:.0%} of the "
                    f"trajectories, and a rate may be off by as much. {self._advice}",
                )
            )
        return seen

    def _check(self, run: Run, frames: Floats) -> None:
        assert self.surface is not None
        frames = frames[extents(frames) < _BLOWN_UP]
        self.inspect(frames)
        chosen = evenly(self._job.rng(0, 0, 0, 0, 1).permutation(frames), CHECK.batch)
        # A longer run has other frames, and so is checked again.
        name = f"{CHECK.name} ({short_digest(chosen)})"
        points = label(run, run.engine, Candidates(name, lambda: chosen), not self._job.ladder)
        points = points.without_failures()
        self.compare(points)
        size = units.shown("kcal/mol", self._job.natural)[0]
        error = self._results["guide_rms_energy"].value * size
        self.relative_error = share = error / points.energies.std()
        if not share < _TOO_LARGE:
            self._warnings.append(
                explained(
                    "uncorrected-guide",
                    f"The guide's error is {share:.0%} of the spread of the potential energy. "
                    "The trajectories ran on it, so use a learned guide with more training_points.",
                )
            )

    def compare(self, points: Points) -> None:
        """Report its errors on points of the production."""
        assert self.surface is not None
        potential = self.surface.potential
        self._results = errors_on(potential, points, is_shifted=True, natural=self._job.natural)

    def add_to(self, analysis: Analysis) -> Analysis:
        analysis.results |= (self._learner.results if self._learner else {}) | self._results
        analysis.results |= self.ladder.results
        analysis.warnings += dict.fromkeys(self._warnings)
        analysis.warnings = self.verdicts.among(analysis.warnings)
        return analysis
