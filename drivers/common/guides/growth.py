"""A job's guide, as every driver sees it. One that fits itself has the same life in all of them:

sample on it -> pick frames -> farm them -> refit, until fresh frames are predicted well enough
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from drivers.common.guides.audit import Audit, Findings
from drivers.common.guides.learner import Learner, Sampler, errors_on, evenly, extents
from drivers.common.guides.sampling import Seen, Watchable, watch
from farm.basics.advice import explained, topic_of
from farm.basics.arrays import Floats
from farm.basics.digests import short_digest
from farm.basics.errors import RunError
from farm.chemistry import units
from farm.chemistry.points import Points
from farm.engines.base import CompiledEngine
from farm.engines.fitted import FittedSurface
from farm.engines.forcefield.engine import ForceField
from farm.engines.imls.engine import ImlsEngine
from farm.engines.learned.engine import Learned
from farm.inputs.expressions import Code
from farm.kernels.alarm import Alarm
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value

CHECK = Stage("checking the guide", 1, 60, 1)
_INSPECTED = 4000  # frames
_BLOWN_UP = 1e4  # bohr
_STRAYING = 0.005  # the share of frames that may lie where the guide extrapolates
STRAYING_TRAJECTORIES = 0.03
_FURTHER = 4  # a refinement along the production takes this share of the training points: 1 in 4
_ADVICE = "Grow it further in a new run, with this one's surface in guide.start."
_TOO_LARGE = 0.05  # of the spread of the energies


def _farmed(run: Run, positions: Floats, purpose: str) -> tuple[Floats, Floats, Floats]:
    results = run.evaluate(positions, may_fail=True)
    if 2 * len(results.errors) > len(positions):
        raise RunError(f"most {purpose} points failed: {min(results.errors.values())}")
    return positions, results.energies, results.gradients


class Guide:
    """`temperature` is the scale of the energies that matter. The job need not have a guide."""

    def __init__(
        self, job: Job, temperature: float, wall: Code, for_trajectories: bool = False
    ) -> None:
        self._job, self._results, self._warnings = job, dict[str, Value](), list[str]()
        self._learner: Learner | None = None
        self._temperature = temperature
        self._training: list[Points] = []
        self._findings = Findings()
        self._audits = False
        self.potential: Potential | None = None
        self.farmed = 0  # the points that it has had the engine evaluate
        # A learner is imported late, so that a job without one starts a second sooner.
        if isinstance(job.guide, ForceField) and job.guide.needs_fit:
            from drivers.common.guides.force_field import ForceFieldLearner

            self._learner = ForceFieldLearner(job, job.guide, temperature, wall)
        elif isinstance(job.guide, Learned) and job.guide.needs_fit:
            from drivers.common.guides.learned import SurfaceLearner

            self._learner = SurfaceLearner(job, job.guide, for_trajectories)
        elif isinstance(job.guide, ImlsEngine) and job.guide.needs_fit:
            from drivers.common.guides.interpolated import ImlsLearner

            self._learner = ImlsLearner(job, job.guide)

    @property
    def fits_itself(self) -> bool:
        return self._learner is not None

    @property
    def knows_its_limits(self) -> bool:
        return isinstance(self._job.guide, FittedSurface)

    def stages(self) -> list[Stage]:
        if not self._learner:
            return []
        batches = [count for count in self._learner.batches if count]
        return [Stage("training", 1, round(np.mean(batches)), len(batches))]

    def work(self, evaluations: int, walkers: int) -> GuideWork | None:
        if self._learner:
            return self._learner.work(evaluations, walkers)
        return GuideWork(evaluations, walkers) if self._job.guide else None

    def grow(self, run: Run, sampler: Sampler) -> Potential | None:
        """The guide to sample on. Rounds depend on the seed, and never on the workers."""
        is_program = not isinstance(self._job.engine, CompiledEngine)
        if self._job.guide and is_program and run.follows("audit the engine"):
            self._audits = self._job.farm.check_gradient
        if (learner := self._learner) is None:
            self.potential = run.guide
            return self.potential

        def farmed(number: int) -> tuple[Floats, ...]:
            name = f"geometries for training {number + 1}"
            return _farmed(
                run, run.once(name, lambda: learner.frames(run, sampler, number)), "training"
            )

        for number in range(learner.begin(run), len(learner.batches)):
            name = f"training {number + 1} of {len(learner.batches)}"
            points = Points(*run.once(name, functools.partial(farmed, number)))
            self.farmed += len(points.energies)
            self._training.append(points)
            if learner.add(run, points):
                break
        self.potential = learner.freeze(run)
        return self.potential

    def audit(
        self, run: Run, tolerance: float = np.inf, points: Callable[[], Points] | None = None
    ) -> None:
        """Test the engine on the training points, or on the driver's own if there are none.

        `tolerance` is the relative error of a gradient that the results could bear. Those that
        rest on energies alone can bear any.
        """

        def findings(audit: Audit) -> Findings:
            own = Points.concatenated(self._training) if points is None else points()
            return audit.findings(own.without_failures(), tolerance)

        if bool(self._training) == (points is None):
            self._note(run, "testing the engine", findings)

    def finds_a_jump(self, run: Run, name: str, points: Callable[[], Points]) -> bool:
        """Whether the engine's energy jumps near the one of these points that is missed by most."""
        found = self._note(run, name, lambda audit: Findings(jump=audit.jump(points())))
        return found.jump > 8 * self._findings.noise

    def _note(self, run: Run, name: str, test: Callable[[Audit], Findings]) -> Findings:
        def tested() -> tuple[float, float, int]:
            assert self.potential is not None
            before = run.requested
            return *test(Audit(run, self.potential, self._temperature)), run.requested - before

        if not self._audits:
            return Findings()
        noise, jump, cost = run.check(name, tested)
        self.farmed += cost
        self._findings = Findings(*map(max, self._findings, (noise, jump)))
        return Findings(noise, jump)

    def refine(self, run: Run, points: Points) -> None:
        """Fit again, with points that the driver has had computed anyway."""
        assert self._learner is not None
        self._learner.add(run, points)
        self.potential = self._learner.freeze(run)

    def further_stage(self) -> Stage:
        assert self._learner is not None
        return Stage("refining the guide", 1, max(10, sum(self._learner.batches) // _FURTHER), 1)

    def refine_along(self, run: Run, seen: Seen, number: int) -> None:
        """Fit again, with the least certain frames of a production that is then to be repeated."""
        learner, stage = self._learner, self.further_stage()
        assert learner is not None
        frames = self._job.rng(0, number, 0, 0, 2).permutation(seen.all_frames())
        points = run.once(
            f"{stage.name} {number}",
            lambda: _farmed(run, learner.choose(run, frames, stage.batch), "training"),
        )
        self.refine(run, Points(*points))
        self._warnings.clear()

    def inspect(self, frames: Floats) -> None:
        """Warn if the production's frames lie where a fitted guide extrapolates."""
        if not (self.knows_its_limits and self.potential and len(frames)):
            return
        frames = evenly(frames, _INSPECTED)
        if (share := Alarm(self.potential).count(frames) / len(frames)) > _STRAYING:
            self._warnings.append(
                explained(
                    "extrapolation",
                    f"The guide extrapolates on {share:.1%} of the frames. It rises there as a "
                    f"wall, which may have kept the run from geometries that matter. {_ADVICE}",
                )
            )

    def walk_and_check(
        self, run: Run, name: str, walkers: Sequence[Watchable], are_trajectories: bool = False
    ) -> Seen:
        """Run the walkers on it. Nothing corrects it, so the engine checks some of their frames."""
        assert self.potential is not None
        has_alarm = are_trajectories and self.knows_its_limits
        seen = watch(run, name, walkers, self.potential, _INSPECTED // 2, has_alarm)
        self._check(run, seen.frames)
        if has_alarm:
            self._results["guide_extrapolated"] = Value(seen.strayed, None, "of the trajectories")
        if seen.strayed > STRAYING_TRAJECTORIES:
            self._warnings.append(
                explained(
                    "extrapolation",
                    f"The guide extrapolates at some time in {seen.strayed:.0%} of the "
                    f"trajectories, and a rate may be off by as much. {_ADVICE}",
                )
            )
        return seen

    def _check(self, run: Run, frames: Floats) -> None:
        assert self.potential is not None
        frames = frames[extents(frames) < _BLOWN_UP]
        self.inspect(frames)
        chosen = evenly(self._job.rng(0, 0, 0, 0, 1).permutation(frames), CHECK.batch)
        # A longer run has other frames, and so is checked again.
        name = f"{CHECK.name} ({short_digest(chosen)})"
        points = Points(*run.once(name, lambda: _farmed(run, chosen, "checking")))
        points, natural = points.without_failures(), self._job.natural
        self._results = errors_on(self.potential, points, is_shifted=True, natural=natural)
        error = self._results["guide_rms_energy"].value * units.shown("kcal/mol", natural)[0]
        if not (share := error / points.energies.std()) < _TOO_LARGE:
            self._warnings.append(
                explained(
                    "uncorrected-guide",
                    f"The guide's error is {share:.0%} of the spread of the potential energy. "
                    "These are the guide's results, and no error bar includes that. Use a learned "
                    "guide with more training_points.",
                )
            )

    def add_to(self, analysis: Analysis) -> Analysis:
        analysis.results |= (self._learner.results if self._learner else {}) | self._results
        analysis.warnings += dict.fromkeys(self._warnings)
        if faults := self._findings.warnings():  # then the guide is not to blame
            spoiled = explained("poor-guide", "This fault of the engine spoils its own correction.")
            analysis.warnings = faults + [
                spoiled if topic_of(own) == "poor-guide" else own for own in analysis.warnings
            ]
        return analysis
