"""Growing a fitted surface where it is least sure. `learned` and `imls` differ only in the fit."""

from pathlib import Path
from typing import Any

import numpy as np

from drivers.common.guides.earlier import read_points
from drivers.common.guides.learner import Explorer, Round, errors_on, extents, rms_error
from drivers.common.guides.loop import check_engine
from farm.basics.arrays import Floats
from farm.chemistry.points import Points
from farm.chemistry.system import System
from farm.engines.fitted import FittedSurface
from farm.inputs.settings import blaming
from farm.kernels.extrapolation import ExtrapolationMonitor
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Value

_ROUNDS = (6, 6, 6, 8, 8, 10, 12, 14, 15, 15)  # their shares of the training points
_SMALLEST_BATCH = 6
_MATURE = 4  # the first round that may end the growth; explorers go their whole way from it on
_FAR = 2.0  # times the tolerance: an error that one more round will not make good enough
_CANDIDATES = 12  # frames that are sampled for each one that is farmed
_UNCHOSEN = 4  # every so manyth point is taken as it comes, so that common frames have weight too
_FURTHEST = 10.0  # bohr, by which a new point may be wider than twice any earlier one
SAMPLING = 60_000  # about so many evaluations of the guide go into a round


def shaken(system: System, count: int, rng: np.random.Generator) -> Floats:
    """So many geometries, whose atoms are moved ever further, by up to 0.1 angstrom."""
    widths = np.outer(np.linspace(0, 0.12, count), np.where(system.masses < 8000, 1.5, 1.0))
    return np.asarray(
        system.positions + widths[..., None] * rng.standard_normal((*widths.shape, 3))
    )


class ActiveLearner:
    """It begins with at most `most` points from the files in `start`, if there are any."""

    def __init__(self, job: Job, settings: FittedSurface, start: list[Path], most: int) -> None:
        self._job = job
        self._tolerance = settings.tolerance
        self._start = start
        rounds = min(len(_ROUNDS), settings.training_points // _SMALLEST_BATCH)
        self._first = min(_MATURE, rounds - 1) if start else 0
        shares = np.cumsum([0, *(np.arange(rounds) >= self._first) * _ROUNDS[:rounds]])
        ends = np.round(shares / shares[-1] * settings.training_points)
        self.batches: list[int] = np.diff(ends).astype(int).tolist()
        self.results: dict[str, Value] = {}  # on the latest batch, before it was fitted
        with blaming("guide.start"):
            earlier = [read_points(path, job.system) for path in start]
        self._earlier = [
            points.where(np.s_[:: -(-len(points.energies) * len(start) // most)])
            for points in earlier
        ]
        self._parts: list[Points] = []

    def _potential(self, run: Run) -> Potential:
        """The fit to all the points so far. It is made only when it is needed, and then kept."""
        raise NotImplementedError

    def _least_certain(self, run: Run, frames: Floats, count: int) -> Floats:
        raise NotImplementedError

    def begin(self, run: Run) -> int:
        def checked() -> tuple[Floats, ...]:
            sources = zip(self._start, self._earlier, strict=True)
            check_engine(run.levels[0], "guide.start", sources)
            return tuple(Points.concatenated(self._earlier))

        if self._start:
            self._parts.append(Points(*run.once("earlier points", checked)))
        return self._first

    def frames(self, run: Run, explore: Explorer, number: int) -> Floats:
        system = self._job.system
        count = self.batches[number]
        rng = self._job.rng(0, number, 0, 0, 0)
        if not self._parts:  # there is no guide yet
            return shaken(system, count, rng)
        positions, energies, _ = Points.concatenated(self._parts)
        calm = positions[energies <= np.quantile(energies, 0.7)]
        starts = np.concatenate([system.positions[None], rng.permutation(calm)])
        found = explore(run, Round(self._potential(run), number, _CANDIDATES * count, starts))
        return self.choose(run, rng.permutation(found), count)

    def choose(self, run: Run, frames: Floats, count: int) -> Floats:
        """Frames of dynamics that blew up are passed over: an engine may give anything there."""
        widest = max(extents(part.positions).max() for part in self._parts)
        frames = frames[extents(frames) < 2 * widest + _FURTHEST]
        unchosen, others = np.split(frames, [count // _UNCHOSEN])
        return np.concatenate([unchosen, self._least_certain(run, others, count - len(unchosen))])

    @property
    def _next_round(self) -> int:
        return len(self._parts) + max(0, self._first - 1)

    def _tolerance_on(self, fresh: Points) -> float:
        return self._tolerance or float(0.01 * fresh.energies.std())

    def will_go_on(self) -> bool:
        """The first guide is too poor to choose the frames of two rounds."""
        if len(self._parts) < 2:
            return False
        is_far = rms_error(self.results) > _FAR * self._tolerance_on(self._parts[-1])
        return is_far or self._next_round < _MATURE

    def add(self, run: Run, points: Points) -> bool:
        fresh = points.without_failures()
        number = self._next_round

        def judged() -> tuple[dict[str, tuple[Any, ...]], bool]:
            potential = self._potential(run)
            errors = predict(potential, fresh.positions)[0] - fresh.energies
            is_good = np.sqrt(np.mean(errors**2)) < self._tolerance_on(fresh)
            is_good = is_good and not ExtrapolationMonitor(potential).count(fresh.positions)
            found = errors_on(potential, fresh)
            return {name: tuple(value) for name, value in found.items()}, bool(is_good)

        is_good = False
        if self._parts and len(fresh.energies):
            found, is_good = run.once(f"the guide's errors {len(self._parts)}", judged)
            self.results |= {name: Value(*value) for name, value in found.items()}
        if len(fresh.energies):
            self._parts.append(fresh)
        self.results["training_points"] = Value(sum(len(part.energies) for part in self._parts))
        return is_good and number >= _MATURE
