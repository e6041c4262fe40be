"""Walkers: chains, trajectories and ring polymers that share the workers with no barrier."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from farm.requests import Request, Results

if TYPE_CHECKING:
    from farm.compiled import Potential
    from farm.coordinator import Coordinator

_TURN_SECONDS = 0.01  # that a compiled walker runs at a time
_SLICE_SECONDS = 0.4  # between pauses of all threads, for checkpoints and signals


class Walker:
    """A sequence of requests, each of which depends on the answers before it.

    `state` holds all that changes: arrays, numbers, text and NumPy generators, in any nesting of
    lists, dictionaries and named tuples. It is saved between calls, and replaced on resuming.
    """

    state: Any

    def ask(self) -> Request | None:
        """The next request, or None at the end. It must leave the state as it is."""
        raise NotImplementedError

    def tell(self, results: Results) -> None:
        """Take the answer to that request, and move on."""
        raise NotImplementedError

    def progress(self) -> tuple[float, float]:
        """The work done, and all the work."""
        return float(self.ask() is None), 1.0


class CompiledWalker(Walker):
    """A walker whose whole loop can be compiled, when its engine is."""

    def advance(self, potential: Potential, rounds: int) -> int:
        """Ask and tell at most so many times, without the GIL. Returns the evaluations made."""
        raise NotImplementedError


def walk(coordinator: Coordinator, walkers: Sequence[Walker]) -> None:
    """Run every walker to its end."""
    compiled = [walker for walker in walkers if isinstance(walker, CompiledWalker)]
    if coordinator.potential is not None and len(compiled) == len(walkers):
        _walk_in_threads(coordinator, coordinator.potential, compiled)
        return
    active = 0
    for walker in walkers:
        if (request := walker.ask()) is not None:
            coordinator.submit(request, {}, walker)
            active += 1
    while active:
        batch = coordinator.next_finished()
        started = time.monotonic()
        batch.owner.tell(batch.outcome())
        if (request := batch.owner.ask()) is None:
            active -= 1
        else:
            coordinator.submit(request, batch.orbitals, batch.owner)
        coordinator.meter.round_seconds.add(time.monotonic() - started)


def _walk_in_threads(
    coordinator: Coordinator, potential: Potential, walkers: Sequence[CompiledWalker]
) -> None:
    meter = coordinator.meter
    turns = deque((walker, 1) for walker in walkers if walker.ask() is not None)

    def work(until: float) -> tuple[int, float, float]:
        evaluations, began = 0, time.monotonic()
        while (started := time.monotonic()) < until:
            try:
                walker, rounds = turns.popleft()
            except IndexError:
                break
            evaluations += walker.advance(potential, rounds)
            if walker.ask() is not None:
                fitting = rounds * _TURN_SECONDS / max(time.monotonic() - started, 1e-6)
                turns.append((walker, int(max(1, min(fitting, 8 * rounds)))))
        return evaluations, started - began, started

    with ThreadPoolExecutor(meter.workers) as threads:
        while turns:
            slices = threads.map(work, [time.monotonic() + _SLICE_SECONDS] * meter.workers)
            for thread, (evaluations, seconds, ended) in enumerate(list(slices)):
                meter.requests += evaluations
                meter.computed += evaluations
                meter.worked(thread, seconds, ended)
            coordinator.tick()
