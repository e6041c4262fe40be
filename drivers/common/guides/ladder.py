"""A ladder of levels of theory, by which a few of the engine's energies do the work of many.

The guide is taught by the cheapest level, plus a fit to each difference between two levels. What
those fits miss is measured on some of the corrected paths, as in multilevel Monte Carlo (Giles,
2008). So the results are the engine's, however poor the ladder is.
"""

import functools
import math
import operator
from typing import Any

import numpy as np

from drivers.common.guides.loop import Candidates, label
from farm.basics.arrays import Floats
from farm.chemistry.points import Points
from farm.chemistry.units import KCAL_PER_MOL
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Stage, Value
from farm.scheduling.surfaces import Surface

_FEWEST, _FOR_EACH_VIBRATION, _MOST = 40, 12, 200  # points, for the difference to the engine
_FOR_LOWER_LEVELS = 1.5  # times as many
_MOST_GROWTH = 3  # times as many, while a fit is poor
_CLOSE_ENOUGH = 5e-4  # kT: a fit's error that changes 1000 ln beta of oxygen by about 0.01
_HELD_OUT = 5  # every fifth point tests the fit to the others
_ON_HALF = 4  # times the tolerance, by which a fit to half the points may miss the others
_HIGHEST = 0.9  # the share of the guide's points, by energy, that the differences are taken from
_FEWEST_TERMS, _TERMS_FOR_EACH_VIBRATION, _MOST_TERMS = 300, 50, 2000
_WIDEST_STRIDE = 8  # paths, from one that a level corrects to the next
_LINEAR = 0.1  # kT: the most that a path's weight may change by when it stands in for others


def moved_by(change: Surface, points: Points) -> Points:
    """The points as they would be on a surface that is higher by so much."""
    found = change.evaluate(points.positions)
    return Points(
        points.positions, points.energies + found.energies, points.gradients + found.gradients
    )


def _total(surfaces: list[Surface]) -> Surface:
    return functools.reduce(operator.add, surfaces)


class Ladder:
    """A job with no [[ladder]] has one level, and no differences.

    The error bars of a run `for_trajectories` come from fits to half the points, so its
    differences grow until those fits are sound too.
    """

    def __init__(self, job: Job, temperature: float, for_trajectories: bool = False) -> None:
        self.differences: list[Surface] = []  # from each level to the next, once they are fitted
        vibrations = 3 * len(job.system.symbols) - 6
        # The most of the engine's energies that one lesson may take.
        self.allowed: float = getattr(job.guide, "max_engine_points", None) or math.inf
        self._usual = int(np.clip(_FOR_EACH_VIBRATION * vibrations, _FEWEST, _MOST))
        terms = _TERMS_FOR_EACH_VIBRATION * vibrations
        self._terms = int(np.clip(terms, _FEWEST_TERMS, _MOST_TERMS))
        self._lessons = 0
        self.results: dict[str, Value] = {}
        self._job = job
        self._temperature = temperature
        self._for_trajectories = for_trajectories
        self._points: list[list[Points]] = [[] for _ in job.ladder]
        self._errors: list[float] = []  # of each fit
        self._strides = [_WIDEST_STRIDE for _ in job.ladder]  # until they are chosen

    @property
    def farmed(self) -> int:
        """The engine's energies so far."""
        return sum(len(part.energies) for parts in self._points[-1:] for part in parts)

    def _count(self, place: int) -> int:
        """The points that a difference is first fitted to."""
        is_top = place == len(self._points) - 1
        return int(min(self._usual, self.allowed) if is_top else _FOR_LOWER_LEVELS * self._usual)

    def _most(self, place: int) -> int:
        """The points that a lesson may give a difference, while its fit is poor."""
        most = _MOST_GROWTH * self._count(place) * max(1, self._lessons)
        return int(min(most, self.allowed)) if place == len(self._points) - 1 else most

    def _level(self, place: int) -> int | None:
        """As a request names it."""
        return place if place < len(self._job.ladder) else None

    def stages(self, known: int) -> list[Stage]:
        """The guide will have been fitted to so many `known` points.

        Most differences take all the points that they may, so that is what is foreseen.
        """
        stages = []
        for place, parts in enumerate(self._points):
            name = f"difference {place + 1}"
            count = sum(len(part.energies) for part in parts)
            if not self.differences:
                name += " (at most)"
                count = min(self._most(place), math.ceil(_HIGHEST * known))
            stages.append(Stage(name, 1, count, 1, False, self._level(place + 1)))
        return stages

    def with_upper_levels(self, corrections: Stage) -> list[Stage]:
        """A stage of the cheapest level, and about what the others add to it."""
        stages = [corrections._replace(level=self._level(0))]
        for level, stride in enumerate(self._strides, start=1):
            name = f"{corrections.name}, level {level + 1}"
            paths = -(-corrections.walkers // stride)
            batch = (2 if corrections.gradients else 1) * corrections.batch
            stages.append(Stage(name, paths, batch, corrections.rounds, False, self._level(level)))
        return stages

    def teacher(self, run: Run) -> Surface:
        """The best likeness of the engine that has cheap gradients."""
        return _total([run.levels[0], *self.differences])

    def lowered(self, guide: Surface, place: int) -> Surface:
        """What a guide of the engine would be for another level."""
        return guide - _total(self.differences[place:]) if self.differences[place:] else guide

    def learn(self, run: Run, known: Points, guide_error: float) -> Surface:
        """From more energies, at some of these geometries. Returns the change of the teacher."""
        self._lessons += 1
        frames = known.positions[known.energies <= np.quantile(known.energies, _HIGHEST)]
        frames = self._job.rng(0, self._lessons, 0, 0, 3).permutation(frames)
        tolerance = max(guide_error / 2, _CLOSE_ENOUGH * self._temperature)
        places = range(len(self._points))
        self._errors = [self._learn_one(run, place, frames, tolerance) for place in places]
        before = self.differences
        self.differences = [self._fitted(run, place, "all", np.s_[:]) for place in places]
        errors = np.divide(self._errors, KCAL_PER_MOL)
        self.results["guide_rms_by_difference"] = Value(errors, None, "kcal/mol")
        return _total(self.differences) - _total(before) if before else _total(self.differences)

    def _learn_one(self, run: Run, place: int, frames: Floats, tolerance: float) -> float:
        """Returns the fit's error. While that is large, a point there saves several corrections."""
        parts = self._points[place]
        first = self._count(place) * self._lessons
        most = self._most(place)
        for chosen in np.split(frames[:most], range(first, min(most, len(frames)), first // 2)):
            name = f"difference {place + 1}, round {len(parts) + 1}"
            lower, upper = (_energies(run, at, name, chosen) for at in (place, place + 1))
            parts.append(upper._replace(energies=upper.energies - lower.energies))
            error = self._error(run, place, "most", _HELD_OUT, 0)
            if error < tolerance and self._is_sound_on_half(run, place, tolerance):
                break
        return error

    def _is_sound_on_half(self, run: Run, place: int, tolerance: float) -> bool:
        if not self._for_trajectories:
            return True
        return self._error(run, place, "half", 2, 1) < _ON_HALF * tolerance

    def change_on_half_the_points(self, run: Run) -> Surface:
        halves = [self._fitted(run, at, "half", np.s_[::2]) for at in range(len(self._points))]
        return _total(halves) - _total(self.differences)

    def _labelled(self, place: int) -> Points:
        return Points.concatenated(self._points[place]).without_failures()

    def _fitted(self, run: Run, place: int, name: str, chosen: Any) -> Surface:
        """A learned surface has a repulsive core, which is added to the data and then taken off."""
        from farm.engines.learned import fitting  # late, so that a job with no guide starts sooner
        from farm.engines.learned.surface import LearnedSurface, described

        about = described(self._job.system)
        core = run.surface(fitting.stand_in(about, self._terms, None))

        def content() -> Any:
            points = moved_by(core, self._labelled(place).where(chosen))
            return fitting.fit(points, about, self._terms, pause=run.pause).content()

        stage = f"fit to {name} of difference {place + 1}, round {len(self._points[place])}"
        fit = LearnedSurface.of(run.once(stage, content)).without_wall()
        return run.surface(fit.potential()) - core

    def _error(self, run: Run, place: int, name: str, every: int, first: int) -> float:
        """On the points that are held out of a fit, which are one in `every` from the `first`."""
        points = self._labelled(place)
        is_held = np.arange(len(points.energies)) % every == first
        found = self._fitted(run, place, name, ~is_held).evaluate(points.positions[is_held])
        return float(np.sqrt(np.mean((found.energies - points.energies[is_held]) ** 2)))

    def strides(self, run: Run, guide_error: float, narrowest: int, widest: int) -> list[int]:
        """For each difference, the paths from one that it is measured on to the next.

        A level's samples go as the root of its variance over its cost. But a level never has so
        many that it costs over twice the cheapest, since its first few are usually enough. The
        costs are timed, so the result is stored.
        """

        def chosen() -> list[int]:
            x = self._labelled(-1).positions[:1]
            costs = [
                level.evaluate(x, gradients=not place, may_fail=True).seconds + 1e-6
                for place, level in enumerate(run.levels)
            ]
            errors = np.array(self._errors) + 1e-12
            # Two energies give the slope along one random direction, which is so much noisier.
            variances = errors**2 * max(1, x.size - 6)
            ratios = 2 * np.array(costs[1:]) / costs[0]
            best = np.maximum(np.sqrt(guide_error**2 / variances * ratios), ratios / 2)
            best = np.minimum(best, _LINEAR * self._temperature / errors)
            limited = np.clip(best, narrowest, max(narrowest, min(widest, _WIDEST_STRIDE)))
            return [2 ** math.floor(math.log2(stride)) for stride in limited]

        self._strides = run.once("the levels' shares", chosen) if self.differences else []
        return self._strides


def _energies(run: Run, place: int, name: str, positions: Floats) -> Points:
    candidates = Candidates(f"{name}, level {place + 1}", lambda: positions)
    return label(run, run.levels[place], candidates, gradients=False)
