"""Walkers: chains, trajectories and ring polymers that share the workers with no barrier."""

from __future__ import annotations

import contextlib
import gc
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

from farm.scheduling.requests import Batch, Request, Results
from farm.scheduling.speculation import Speculation, Speculator
from farm.scheduling.surfaces import Surface
from farm.scheduling.turns import SpareThreads, Turn, take_turns

if TYPE_CHECKING:
    from farm.kernels.potential import Potential
    from farm.scheduling.coordinator import Coordinator, Pause

_THREAD_SECONDS = 5e-4  # of one `ask`, from which threads pay
_SLICE_SECONDS = 0.4  # between pauses of all threads, for checkpoints and signals
_BRIEF_SECONDS = 0.05  # the same, while workers may be waiting for walkers


class Walker:
    """A sequence of requests, each of which depends on the answers before it.

    `state` holds all that changes: arrays, numbers, text and NumPy generators, in any nesting of
    lists, dictionaries and named tuples. It is saved between calls, and replaced on resuming.
    """

    state: Any
    keeps_orbitals = True  # each geometry is near the last, so that an SCF can start from that
    asks_in_threads = False  # `ask` may be slow, and does its work without the GIL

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
    """A walker whose whole loop can be compiled, when its engine is.

    Under MPI or Dask a pickled copy of it advances on a worker, and only its state comes back.
    """

    def advance(self, potential: Potential, rounds: int) -> int:
        """Ask and tell at most so many times, without the GIL. Returns the evaluations made."""
        raise NotImplementedError

    def is_finished(self) -> bool:
        return self.ask() is None


class Followers:
    """Walkers that use the engine, and come into being while others move on a guide.

    `ready()` gives those that are new since it was last called.
    """

    def __init__(
        self, coordinator: Coordinator, surface: Surface, ready: Callable[[], Sequence[Walker]]
    ) -> None:
        self.admitted: list[Walker] = []
        self._coordinator = coordinator
        self._surface = surface
        self._ready = ready
        self._waiting = 0

    @property
    def are_waiting(self) -> bool:
        return self._waiting > 0

    def admit(self) -> None:
        for walker in self._ready():
            self.admitted.append(walker)
            self._ask(walker)

    def serve(self, until: float, pause: Pause = lambda: None) -> None:
        """Until that time, or until none is waiting."""
        while self._waiting and time.monotonic() < until:
            pause()
            self._tell(self._coordinator.finished(1))

    def collect(self) -> None:
        """Serve those whose results have come, without waiting."""
        self._tell(self._coordinator.already_finished(self._waiting))

    def _tell(self, batches: Sequence[Batch]) -> None:
        for batch in batches:
            self._waiting -= 1
            _tell(self._coordinator, self._surface, batch)
            self._ask(batch.owner)

    def _ask(self, walker: Walker) -> None:
        if (request := walker.ask()) is not None:
            self._coordinator.submit(request, None, walker)
            self._waiting += 1


def _tell(coordinator: Coordinator, surface: Surface, batch: Batch) -> None:
    batch.owner.tell(surface.completed(batch.request, coordinator.outcome(batch)))


def walk(
    coordinator: Coordinator,
    walkers: Sequence[Walker],
    surface: Surface,
    pause: Pause,
    followers: Followers | None = None,
) -> None:
    """Run every walker to its end, in the quickest way that they and the surface allow.

    Followers are served meanwhile if the walkers leave the engine free.
    """
    compiled = [walker for walker in walkers if isinstance(walker, CompiledWalker)]
    if surface.potential and len(compiled) == len(walkers):
        _walk_compiled(
            coordinator, surface.potential, compiled, surface.uses_engine, pause, followers
        )
    elif surface.uses_engine:
        with ThreadPoolExecutor(coordinator.cores) as threads, _short_collections():
            _walk_on_workers(coordinator, surface, walkers, threads, pause)
    else:
        for walker in walkers:
            while (request := walker.ask()) is not None:
                walker.tell(surface.answer(request))
                pause()


@contextlib.contextmanager
def _short_collections() -> Iterator[None]:
    """Python's search for garbage stops everything, so it is spared all that exists already."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _walk_on_workers(
    coordinator: Coordinator,
    surface: Surface,
    walkers: Sequence[Walker],
    threads: ThreadPoolExecutor,
    pause: Pause,
) -> None:
    speculation = Speculation(coordinator)
    active = set(walkers)
    orbitals: dict[Walker, dict[int, bytes]] = {w: {} for w in walkers if w.keeps_orbitals}
    together = coordinator.cores * 2 if all(w.asks_in_threads for w in walkers) else 1
    looks_ahead = all(isinstance(walker, Speculator) for walker in walkers)
    due = list(walkers)
    seconds = 0.0
    while True:
        started = time.monotonic()
        is_slow = together > 1 and len(due) > 1 and seconds > _THREAD_SECONDS
        requests = (threads.map if is_slow else map)(lambda walker: walker.ask(), due)
        for walker, request in zip(due, requests, strict=True):
            if request is None:
                active.remove(walker)
                speculation.forget(walker)
            elif not speculation.claim(walker, request, orbitals.get(walker)):
                coordinator.submit(request, orbitals.get(walker), walker)
        if not active:
            return
        seconds = (time.monotonic() - started) / len(due) if due else seconds
        if looks_ahead:
            speculation.fill_idle_workers(active, orbitals)
        if not (ready := speculation.answered()):
            pause()
            ready = coordinator.finished(together if seconds > _THREAD_SECONDS else 1)
        started = time.monotonic()
        asked = len(due)
        ready = [batch for batch in ready if not speculation.keep(batch)]
        due = [batch.owner for batch in ready]
        for batch in ready:
            _tell(coordinator, surface, batch)
        if asked and due:
            coordinator.meter.round_seconds.add(seconds + (time.monotonic() - started) / len(due))


def _walk_compiled(
    coordinator: Coordinator,
    potential: Potential,
    walkers: Sequence[CompiledWalker],
    is_counted: bool,
    pause: Pause,
    followers: Followers | None,
) -> None:
    """Run compiled walkers to their ends, on MPI or Dask workers where those are free.

    The coordinator's threads begin, so a short stage needs no worker and a long one finds its
    kernels compiled. They go on whenever the workers are not there, or are busy with evaluations.
    """
    meter = coordinator.meter
    offloading = None
    is_first = True
    turns = deque(Turn(walker) for walker in walkers if not walker.is_finished())

    def count(evaluations: int) -> None:
        if is_counted:
            meter.requests += evaluations
            meter.computed += evaluations
        else:
            meter.on_guide += evaluations

    def work_here(seconds: float) -> None:
        until = time.monotonic() + seconds
        spare = SpareThreads(threads, coordinator.cores // len(turns))
        work = partial(take_turns, turns, potential, spare=spare)
        results = threads.map(work, [until] * coordinator.cores)
        if followers:
            followers.serve(until)
        for thread, done in enumerate(list(results)):
            count(done.evaluations)
            meter.compiled_seconds_here += done.seconds
            if is_counted:
                meter.worked_here(thread, done.seconds, done.ended)

    with ThreadPoolExecutor(coordinator.cores) as threads, contextlib.ExitStack() as undo:
        while turns or (offloading and offloading.out):
            is_away = offloading and offloading.out and not (followers and followers.are_waiting)
            is_here = bool(turns) and not is_away
            if is_here:
                work_here(_BRIEF_SECONDS if offloading else _SLICE_SECONDS)
            if is_first and len(turns) > 1:
                offloading = coordinator.offloading(turns, potential)
                if offloading:
                    undo.callback(offloading.close)
            is_first = False
            if offloading:
                coordinator.poll_workers(wait=not is_here)
                evaluations, seconds = offloading.receive()
                count(evaluations)
                meter.compiled_seconds_on_workers += seconds
            pause()
            if followers:
                followers.admit()
            if offloading:
                if followers:  # evaluations come first
                    followers.collect()
                    coordinator.poll_workers(wait=False)
                offloading.send()
