"""Compiled walkers take turns on the threads of a process: the coordinator, or a worker."""

from __future__ import annotations

import threading
import time
from collections import deque
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from farm.basics.arrays import Floats

if TYPE_CHECKING:
    from farm.kernels.potential import Potential

_TURN_SECONDS = 0.01  # that a walker runs at a time
_THIS_THREAD = threading.local()


class Compiled(Protocol):
    """What a turn needs of a `CompiledWalker`."""

    state: Any

    def advance(self, potential: Potential, rounds: int) -> int: ...
    def is_finished(self) -> bool: ...


class Turn(NamedTuple):
    walker: Compiled
    rounds: int = 1  # that should take about the usual time


class ThreadWork(NamedTuple):
    """What one thread has done."""

    evaluations: int
    seconds: float
    ended: float


class SpareThreads(NamedTuple):
    """The threads that are left over when there are fewer walkers than cores."""

    threads: Executor
    each: int  # for one walker, its own included

    def predict(self, potential: Potential, positions: Floats) -> tuple[Floats, Floats]:
        """The energies and gradients of a batch, which the threads share."""
        from farm.kernels.potential import evaluate_all

        energies = np.empty(len(positions))
        gradients = np.empty(positions.shape)
        count = min(self.each, len(positions))
        first, *others = zip(
            *(np.array_split(a, count) for a in (positions, energies, gradients)), strict=True
        )
        futures = [self.threads.submit(evaluate_all, potential, *part) for part in others]
        evaluate_all(potential, *first)
        for future in futures:
            future.result()
        return energies, gradients


def spare_threads() -> SpareThreads | None:
    """For a walker whose turn it is, and whose batches are so costly that sharing them pays."""
    spare: SpareThreads | None = getattr(_THIS_THREAD, "spare", None)
    return spare if spare and spare.each > 1 else None


def take_turns(
    turns: deque[Turn], potential: Potential, until: float, spare: SpareThreads | None = None
) -> ThreadWork:
    """Advance one walker after another, and drop those that finish. Threads may share `turns`."""
    _THIS_THREAD.spare = spare
    evaluations = 0
    began = time.monotonic()
    while (started := time.monotonic()) < until:
        try:
            walker, rounds = turns.popleft()
        except IndexError:
            break
        evaluations += walker.advance(potential, rounds)
        if not walker.is_finished():
            fitting = rounds * _TURN_SECONDS / max(time.monotonic() - started, 1e-6)
            turns.append(Turn(walker, int(max(1, min(fitting, 8 * rounds, 1e9)))))
    return ThreadWork(evaluations, started - began, started)
