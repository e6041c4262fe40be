"""A job's guide, as every driver sees it. One that fits itself has the same life in all of them:

sample on it -> pick frames -> farm them -> refit, until fresh frames are predicted well enough
"""

import functools
import hashlib
from collections.abc import Sequence

import numpy as np

from drivers.common.guides.learner import Learner, Sampler, errors_on, evenly
from drivers.common.guides.sampling import Watchable, watch
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry import units
from farm.chemistry.points import Points
from farm.engines.forcefield.engine import ForceField
from farm.engines.learned.engine import Learned
from farm.engines.learned.kernel import Alarm
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value

CHECK = Stage("checking the guide", 1, 60, 1)
_INSPECTED = 4000  # frames
_STRAYING = 0.005  # the share of frames that may lie where the guide extrapolates
_STRAYING_TRAJECTORIES = 0.03
_TOO_LARGE = 0.05  # of the spread of the energies


def _farmed(run: Run, positions: Floats, purpose: str) -> tuple[Floats, Floats, Floats]:
    results = run.evaluate(positions, may_fail=True)
    if 2 * len(results.errors) > len(positions):
        raise RunError(f"most {purpose} points failed: {min(results.errors.values())}")
    return positions, results.energies, results.gradients


class Guide:
    """`temperature` is the scale of the energies that matter. The job need not have a guide."""

    def __init__(self, job: Job, temperature: float, wall: Code) -> None:
        self._job, self._results, self._warnings = job, dict[str, Value](), list[str]()
        self._learner: Learner | None = None
        self.potential: Potential | None = None
        self.farmed = 0  # the points that it has had the engine evaluate
        # A learner is imported late, so that a job without one starts a second sooner.
        if isinstance(job.guide, ForceField) and job.guide.needs_fit:
            from drivers.common.guides.force_field import ForceFieldLearner

            self._learner = ForceFieldLearner(job, job.guide, temperature, wall)
        elif isinstance(job.guide, Learned) and job.guide.needs_fit:
            from drivers.common.guides.learned import SurfaceLearner

            self._learner = SurfaceLearner(job, job.guide)

    @property
    def fits_itself(self) -> bool:
        return self._learner is not None

    @property
    def knows_its_limits(self) -> bool:
        return isinstance(self._job.guide, Learned)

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
            if learner.add(run, points):
                break
        self.potential = learner.freeze(run)
        return self.potential

    def refine(self, run: Run, points: Points) -> None:
        """Fit again, with points that the driver has had computed anyway."""
        assert self._learner is not None
        self._learner.add(run, points)
        self.potential = self._learner.freeze(run)

    def inspect(self, frames: Floats) -> None:
        """Warn if the production's frames lie where a learned guide extrapolates."""
        if not isinstance(settings := self._job.guide, Learned) or not len(frames):
            return
        surface = getattr(self._learner, "surface", None) or settings.surface
        share = surface.extrapolates(evenly(frames, _INSPECTED), self._job.system.symbols).mean()
        if share > _STRAYING:
            self._warnings.append(
                f"The guide extrapolates on {share:.1%} of the frames. It rises there as a wall, "
                "which may have kept the run from geometries that matter. Grow it further in a new "
                "run, with its learned.h5 in guide.start."
            )

    def walk_and_check(
        self, run: Run, name: str, walkers: Sequence[Watchable], are_trajectories: bool = False
    ) -> None:
        """Run the walkers on it. Nothing corrects it, so the engine checks some of their frames."""
        assert self.potential is not None
        alarm = Alarm(self.potential) if are_trajectories and self.knows_its_limits else None
        frames, strayed = watch(run, name, walkers, self.potential, _INSPECTED // 2, alarm)
        self._check(run, frames)
        if alarm:
            self._results["guide_extrapolated"] = Value(strayed, None, "of the trajectories")
        if strayed > _STRAYING_TRAJECTORIES:
            self._warnings.append(
                f"The guide extrapolates at some time in {strayed:.0%} of the trajectories, and a "
                "rate may be off by as much. Grow it further in a new run, with its learned.h5 in "
                "guide.start."
            )

    def _check(self, run: Run, frames: Floats) -> None:
        assert self.potential is not None
        frames = frames[np.isfinite(frames).all(axis=(1, 2))]
        self.inspect(frames)
        chosen = evenly(self._job.rng(0, 0, 0, 0, 1).permutation(frames), CHECK.batch)
        # A longer run has other frames, and so is checked again.
        name = f"{CHECK.name} ({hashlib.sha256(chosen.tobytes()).hexdigest()[:6]})"
        points = Points(
            *run.once(name, lambda: _farmed(run, chosen, "checking"))
        ).without_failures()
        self._results = errors_on(self.potential, points, is_shifted=True)
        share = self._results["guide_rms_energy"].value * units.KCAL_PER_MOL / points.energies.std()
        if self._job.natural:
            sizes = units.KCAL_PER_MOL, units.KCAL_PER_MOL / units.ANGSTROM
            pairs = zip(self._results.items(), sizes, strict=True)
            self._results = {
                key: Value(own.value * size, None, "natural") for (key, own), size in pairs
            }
        if not share < _TOO_LARGE:
            self._warnings.append(
                f"The guide's error is {share:.0%} of the spread of the potential energy. These "
                "are the guide's results, and no error bar includes that. Use a learned guide "
                "with more training_points."
            )

    def add_to(self, analysis: Analysis) -> Analysis:
        analysis.results |= (self._learner.results if self._learner else {}) | self._results
        analysis.warnings += self._warnings
        return analysis
