"""The engine's evaluations on paths that were sampled on a guide.

A path on which the engine fails is left out, with a warning. If over a third fail, the run stops,
and they are all tried again when it is resumed.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol

import numpy as np

from drivers.common.rings.polymer import RingPolymer
from drivers.common.rings.snapshots import Corrected, Snapshot
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import EvaluationError
from farm.kernels.potential import Potential
from farm.runs.live import Run
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import Walker

# A ring's rows for the guide and for the engine, from its path with this number.
Estimators = Callable[[RingPolymer, int, Corrected], Floats]

STORED_AS = "corrected paths"
_WAITING = np.inf
_FAILED = np.nan
_EARLY = 10  # failures, from which the paths so far are enough to give up on


class Excess(Protocol):
    """The engine less the guide."""

    strides: list[int]  # of a ladder's upper levels, each of which sees one path in so many

    def requests(
        self, geometries: Floats, path: int, gradients: bool
    ) -> Generator[Request, Results, Results]:
        """What it asks of the workers for the path with this number, and then its results."""


class Correction:
    """A row of `width` columns for each path, each of so many `rings`, and each surface."""

    needs_gradients = True

    def __init__(self, rings: int, width: int) -> None:
        self.state: Floats = np.empty((0, rings, 2, width))
        self._handed_out = 0
        self._cause = ""
        self._strides: list[int] = []

    def _paths_so_far(self) -> int:
        raise NotImplementedError

    def geometries(self, path: int) -> Floats:
        """Those that the engine evaluates."""
        raise NotImplementedError

    def _rows_of(self, path: int, excess: Results) -> Floats:
        """From the engine's results less the guide's, on those geometries."""
        raise NotImplementedError

    @property
    def is_answered(self) -> Any:
        """For each path, whether the engine has given all its results."""
        return np.isfinite(self.state).all(axis=(1, 2, 3))

    @property
    def rows(self) -> Floats:
        """Those of the paths that are answered."""
        return np.asarray(self.state[self.is_answered])

    @property
    def failed(self) -> int:
        return int(np.isnan(self.state).any(axis=(1, 2, 3)).sum())

    def new_walkers(self, excess: Excess) -> list[Walker]:
        """One for each path that still needs the engine."""
        count = self._paths_so_far()
        self._strides = excess.strides
        if count > len(self.state):
            more = np.full((count - len(self.state), *self.state.shape[1:]), _WAITING)
            self.state = np.concatenate([self.state, more])
        new = range(self._handed_out, count)
        self._handed_out = count
        return [_PathOnEngine(self, path, excess) for path in new if self.is_waiting(path)]

    def is_waiting(self, path: int) -> bool:
        return bool(self.state[path].flat[0] == _WAITING)

    def take(self, path: int, excess: Results) -> None:
        if excess.errors:
            self.state[path] = _FAILED
            self._cause = min(excess.errors.values())
            if self.failed >= _EARLY:
                self.check_failures()
            return
        self.state[path] = self._rows_of(path, excess)

    def check_failures(self) -> None:
        """Among all paths, and among those of each level of a ladder."""
        for stride in 1, *self._strides:
            seen = np.s_[stride // 2 :: stride]
            failed = int(np.isnan(self.state[seen]).any(axis=(1, 2, 3)).sum())
            tried = failed + int(self.is_answered[seen].sum())
            if 3 * failed > max(tried, 3):
                self.state[~self.is_answered] = _WAITING
                text = f"the engine failed on {failed} of {tried} paths. {self._cause}"
                raise EvaluationError(text)


class RingCorrection(Correction):
    """The paths of one ring polymer, or of several that share their random numbers.

    The engine evaluates so many `beads` of each, or all. `estimators` give `width` columns.
    """

    def __init__(
        self,
        polymers: Sequence[RingPolymer],
        guide: Potential,
        beads: int | None,
        estimators: Estimators,
        width: int,
    ) -> None:
        super().__init__(len(polymers), width)
        self.polymers = polymers
        self._guide = guide
        self._beads = beads
        self._estimators = estimators
        # A ladder's upper levels see only some of the paths, and one direction of the gradient.
        has_every_bead = beads is None or beads >= len(polymers[0].ring.times)
        self.is_partial = not has_every_bead or bool(polymers[0].job.ladder)

    def _paths_so_far(self) -> int:
        return min(len(polymer.state.snapshots) for polymer in self.polymers)

    def geometries(self, path: int) -> Floats:
        return np.concatenate([snapshot.geometries for snapshot in self._snapshots(path)])

    def _snapshots(self, path: int) -> list[Snapshot]:
        return [
            Snapshot(
                polymer.ring,
                self._guide,
                polymer.state.snapshots[path],
                self._beads,
                with_curvature=polymer.pairs is not None,
            )
            for polymer in self.polymers
        ]

    def _rows_of(self, path: int, excess: Results) -> Floats:
        count = len(self.polymers)
        parts = map(Results, np.split(excess.energies, count), np.split(excess.gradients, count))
        corrected = map(Corrected, self._snapshots(path), parts)
        return np.array([*map(self._estimators, self.polymers, [path] * count, corrected)])


class _PathOnEngine(Walker):
    """Its results go to the correction, which is what the checkpoint holds."""

    state = None
    keeps_orbitals = False

    def __init__(self, correction: Correction, path: int, excess: Excess) -> None:
        self._correction = correction
        self._path = path
        self._requests = excess.requests(
            correction.geometries(path), path, correction.needs_gradients
        )
        self._next: Request | None = next(self._requests)

    def ask(self) -> Request | None:
        return self._next

    def tell(self, results: Results) -> None:
        try:
            self._next = self._requests.send(results)
        except StopIteration as end:
            self._next = None
            self._correction.take(self._path, end.value)

    def progress(self) -> tuple[float, float]:
        return not self._correction.is_waiting(self._path), 1


def new_walkers(corrections: Sequence[Correction], excess: Excess) -> list[Walker]:
    """They take turns, so that every correction has results early."""
    groups = [correction.new_walkers(excess) for correction in corrections]
    turns = range(max(map(len, groups), default=0))
    return [group[turn] for turn in turns for group in groups if turn < len(group)]


def correct(run: Run, corrections: Sequence[Correction], excess: Excess) -> None:
    """Evaluate the paths that are waiting. The run must already keep the corrections."""
    if walkers := new_walkers(corrections, excess):
        run.walk("corrections", walkers)
    for correction in corrections:
        correction.check_failures()


def failure_warnings(corrections: Sequence[Correction]) -> list[str]:
    if not (failed := sum(correction.failed for correction in corrections)):
        return []
    return [
        explained(
            "engine-failed",
            f"The engine failed on {failed} of the paths, which are left out of its correction. "
            "That is a bias if they were unlike the others; run.log has their geometries.",
        )
    ]
