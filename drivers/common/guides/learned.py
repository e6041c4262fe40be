"""A learned surface as a guide that grows: its fits, and the committee's choice of frames."""

import dataclasses
import functools
from typing import Any

import numpy as np

from drivers.common.guides.active import SAMPLING, ActiveLearner
from drivers.common.guides.ladder import Ladder, moved_by
from drivers.common.guides.learner import rms_error
from farm.basics.arrays import Floats
from farm.basics.files import plain
from farm.chemistry.points import Points
from farm.engines.learned import fitting, problem
from farm.engines.learned.engine import MAX_ELEMENTS, Learned, check_growth
from farm.engines.learned.surface import FILE, LearnedSurface, described
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import GuideWork, Value

_MOST_TERMS = 3000  # that are tried, by default
_EARLIER = 2000  # the most points that are taken from earlier runs
# A fit that misses by so much may give up the symmetry of like atoms, if it is then so much better.
_POOR, _CLEARLY = 0.003, 4.0


def least_certain(deviations: Floats, count: int) -> list[int]:
    """Each choice is the least certain frame once the energies of those before it are known.

    `deviations` has the committee's energies, a row for each frame. Knowing one frame's energy
    removes the part of every row that is parallel to its own, so that near twins are passed over.
    """
    chosen: list[int] = []
    for number in range(min(count, len(deviations))):
        if number % (deviations.shape[1] // 2) == 0:  # the committee's freedom is half used up
            left = deviations.copy()
        variances = np.einsum("fm,fm->f", left, left)
        variances[chosen] = -1.0
        chosen.append(best := int(variances.argmax()))
        left -= np.outer(
            np.einsum("fm,m->f", left, left[best]), left[best] / max(variances[best], 1e-300)
        )
    return chosen


def _misfit(surface: LearnedSurface) -> float:
    """The error that a tenth of the surface's own points exceed, over the usual gradient."""
    points = surface.points.where(surface.points.has_gradient)
    misses = predict(surface.without_wall().potential(), points.positions)[1] - points.gradients
    errors, sizes = np.linalg.norm([misses, points.gradients], axis=(2, 3))
    return float(np.quantile(errors, 0.9) / np.median(sizes))


def halved(run: Run, surface: LearnedSurface) -> LearnedSurface:
    """The fit to every second one of a surface's points, which keeps about half as many terms."""

    def content() -> Any:
        datasets = [
            dataset._replace(points=dataset.points.where(np.s_[::2]))
            for dataset in surface.datasets
        ]
        terms = int(np.clip(len(surface.weights), 100, _MOST_TERMS))  # of which it keeps 42%
        return fitting.fit_datasets(
            datasets,
            surface.about,
            terms,
            surface.cutoff,
            pause=run.pause,
            leniency=fitting.FOR_THE_COMMON,
            search=fitting.THOROUGH,
        ).content()

    return LearnedSurface.of(run.once("fit to half the points", content))


class SurfaceLearner(ActiveLearner):
    """A surface `for_trajectories` has twice the terms, since a rate is sensitive to its errors."""

    def __init__(self, job: Job, settings: Learned, for_trajectories: bool, ladder: Ladder) -> None:
        start = [path / FILE if (path / FILE).is_file() else path for path in settings.start]
        super().__init__(job, settings, start, _EARLIER)
        self._settings = settings
        self._for_trajectories = for_trajectories
        self._ladder = ladder
        self._known = sum(len(points.energies) for points in self._earlier)
        total = self._known + settings.training_points
        check_growth(job.system, total, "guide.start")
        self._fits: dict[int, LearnedSurface] = {}  # the latest, by its number of batches
        self._stand_in = functools.cache(
            functools.partial(fitting.stand_in, described(job.system), cutoff=settings.cutoff)
        )

    def _terms(self, equations: int, is_final: bool) -> int:
        """The fits on the way are smaller while they have few points, and so are quick."""
        vibrations = problem.equations(len(self._job.system.symbols), 0, 1)
        most = self._settings.terms or min(
            _MOST_TERMS, max(400, 140 * vibrations - 100) * (1 + self._for_trajectories)
        )
        return most if is_final else min(most, max(600, equations // 2))

    def _fit(self, run: Run, is_final: bool) -> LearnedSurface:
        system = self._job.system
        points = Points.concatenated(self._parts)
        about = described(system) | {"engine": self._job.engine.name}
        counts = len(system.symbols), len(points.energies), int(points.has_gradient.sum())
        terms = self._terms(problem.equations(*counts), is_final)
        is_careful = self._for_trajectories and is_final
        fit = functools.partial(
            fitting.fit,
            points,
            terms=terms,
            cutoff=self._settings.cutoff,
            pause=run.pause,
            leniency=fitting.FOR_THE_COMMON if is_careful else fitting.FOR_ALL,
            search=fitting.THOROUGH if is_final else fitting.QUICK,
        )
        surface = fit(about)
        # A model with fixed bonds is not symmetric in its like atoms. That shows once they roam.
        has_choice = (
            system.cell is None and len(set(system.symbols)) < len(system.symbols) <= MAX_ELEMENTS
        )
        if self._for_trajectories and has_choice and (misfit := _misfit(surface)) > _POOR:
            other = fit(about | {"distinct_atoms": True})
            return other if _CLEARLY * _misfit(other) < misfit else surface
        return surface

    def _fitted(self, run: Run) -> LearnedSurface:
        if (count := len(self._parts)) not in self._fits:
            self._fits = {count: self._fit(run, is_final=False)}
        return self._fits[count]

    def _potential(self, run: Run) -> Potential:
        return self._fitted(run).potential()

    def _least_certain(self, run: Run, frames: Floats, count: int) -> Floats:
        return frames[least_certain(self._fitted(run).deviations(frames), count)]

    def freeze(self, run: Run) -> Potential:
        """Nothing corrects a trajectory, so for those a ladder learns more each time."""
        if self._job.ladder and (self._for_trajectories or not self._ladder.differences):
            newest = self._parts[-1:] if self._ladder.differences else self._parts
            change = self._ladder.learn(run, Points.concatenated(newest), rms_error(self.results))
            self._parts = [moved_by(change, part) for part in self._parts]
        content = run.once(f"fit {len(self._parts)}", lambda: self._fit(run, True).content())
        self._fits = {len(self._parts): (surface := LearnedSurface.of(content))}
        dataclasses.replace(surface, about=surface.about | self._level()).save(run.folder / FILE)
        if surface.tells_apart:
            self.results["guide_symmetry"] = Value("none: the engine tells like atoms apart")
        return surface.as_a_guide()

    def _level(self) -> dict[str, Any]:
        """The engine's table, if that says all of its level of theory."""
        is_known = self._job.engine.name in ("pyscf", "psi4", "xtb")
        table = {key: value for key, value in self._job.tables["engine"].items() if key != "python"}
        return {"level": plain(table)} if is_known else {}

    def with_half_the_points(self, run: Run) -> Potential:
        surface = self._fitted(run)
        if self._job.ladder:
            points = moved_by(self._ladder.change_on_half_the_points(run), surface.points)
            datasets = [surface.datasets[0]._replace(points=points)]
            surface = dataclasses.replace(surface, datasets=datasets)
        return halved(run, surface).potential()

    def work(self, evaluations: int, walkers: int) -> GuideWork:
        system = self._job.system
        sizes = [
            problem.equations(len(system.symbols), n, n)
            for n in self._known + np.cumsum(self.batches)
            if n
        ]
        terms = [self._terms(size, size == sizes[-1]) for size in sizes]
        searches = [*(fitting.QUICK for _ in sizes[1:]), fitting.THOROUGH]
        costs = [*map(fitting.fit_cost, sizes, terms, searches)]
        stand_in = self._stand_in(terms[-1])
        evaluations += SAMPLING * len(sizes)
        return GuideWork(
            evaluations, walkers, stand_in, sum(cost[0] for cost in costs), costs[-1][1]
        )
