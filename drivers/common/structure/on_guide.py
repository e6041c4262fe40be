"""A guide in the engine's place, for code that is written for a run."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from farm.basics.arrays import Floats
from farm.kernels.potential import Potential, predict
from farm.runs.live import Run
from farm.scheduling.requests import Results
from farm.scheduling.walkers import Walker

Kept = TypeVar("Kept")


class OnGuide:
    """With a `prefix` for the names of its stages, it is a passing trial that keeps no values."""

    def __init__(self, run: Run, guide: Potential, prefix: str = "") -> None:
        self._run, self._guide, self._prefix = run, guide, prefix

    def evaluate(
        self,
        positions: Floats,
        *,
        gradients: bool = True,
        may_fail: bool = False,
        orbitals: dict[int, bytes] | None = None,
    ) -> Results:
        found = Results(*predict(self._guide, positions))
        self._run.pause()
        return found

    def once(self, name: str, compute: Callable[[], Kept]) -> Kept:
        return compute() if self._prefix else self._run.once(name, compute)

    def walk(self, name: str, walkers: Sequence[Walker]) -> None:
        self._run.walk(self._prefix + name, walkers, on=self._guide)
