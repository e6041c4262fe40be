"""Compiled walkers take turns on the threads of a process: the coordinator, or a worker."""

from __future__ import annotations

import time
from collections import deque
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from farm.kernels.potential import Potential

_TURN_SECONDS = 0.01  # that a walker runs at a time


class Compiled(Protocol):
    """What a turn needs of a `CompiledWalker`."""

    state: Any

    def advance(self, potential: Potential, rounds: int) -> int: ...
    def is_finished(self) -> bool: ...


class Turn(NamedTuple):
    walker: Compiled
    rounds: int = 1  # that should take about the usual time


class Shift(NamedTuple):
    """What one thread has done."""

    evaluations: int
    seconds: float
    ended: float


def take_turns(turns: deque[Turn], potential: Potential, until: float) -> Shift:
    """Advance one walker after another, and drop those that finish. Threads may share `turns`."""
    evaluations, began = 0, time.monotonic()
    while (started := time.monotonic()) < until:
        try:
            walker, rounds = turns.popleft()
        except IndexError:
            break
        evaluations += walker.advance(potential, rounds)
        if not walker.is_finished():
            fitting = rounds * _TURN_SECONDS / max(time.monotonic() - started, 1e-6)
            turns.append(Turn(walker, int(max(1, min(fitting, 8 * rounds, 1e9)))))
    return Shift(evaluations, started - began, started)
