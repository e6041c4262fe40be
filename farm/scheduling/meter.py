"""What a farm's work cost, in memory that does not grow with the run."""

import contextlib
import operator
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from farm.basics.arrays import Floats

COUNTS = ("requests", "computed", "cache_hits", "failed", "retried", "discarded", "checks")

_counts_of = operator.attrgetter(*COUNTS)
_BINS = 256
_ROWS = 128
_SAMPLES = 1024
_SPANNED = 16  # the most bins of the timeline that one task covers


class Sample:
    """An evenly thinned sample of a stream of numbers."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self._seen = 0
        self._stride = 1

    def add(self, value: float) -> None:
        self._seen += 1
        if self._seen % self._stride == 0:
            self.values.append(value)
            if len(self.values) == 3 * _SAMPLES:
                # An odd stride does not lock on to one bead or one worker.
                self.values = self.values[2::3]
                self._stride = 3 * self._stride

    def median(self) -> float:
        return float(np.median(self.values)) if self.values else 0.0


class Meter:
    def __init__(self, backend: str, threads: int) -> None:
        self.backend = backend
        self.threads = threads
        self.requests = self.computed = self.cache_hits = self.failed = self.retried = 0
        self.discarded = 0  # speculative requests that turned out not to be needed
        self.checks = 0  # the requests, computed or cached, that went into the checks
        self.by_level: Counter[int | None] = Counter()  # the geometries of a sum or a ladder
        self.latest_seconds: dict[int | None, float] = {}  # of one of those
        self.on_guide = 0  # evaluations by compiled walkers
        self.busy_seconds = 0.0
        self.compiled_seconds_here = self.compiled_seconds_on_workers = 0.0  # of compiled walkers
        self._counts_threads = True  # the coordinator's threads are the workers
        self.task_seconds = Sample()
        self.travel_seconds = Sample()  # of a chunk to its worker and back
        self.result_seconds = Sample()  # the coordinator's own, for each result
        self.round_seconds = Sample()  # and for each step of a walker
        self.workers = 0  # the most at one time
        self.started = time.monotonic()
        self._ended: float | None = None
        self._joined: list[float] = []
        self._left: dict[int, float] = {}
        self._first_work: dict[int, float] = {}
        self._bin_seconds = 0.01
        self._bins: list[list[float]] = []

    def join(self) -> int:
        """Count a new worker, and give it a number."""
        self._joined.append(time.monotonic())
        self.workers = max(self.workers, len(self._joined) - len(self._left))
        if len(self._bins) < _ROWS:
            self._bins.append([0.0] * _BINS)
        return len(self._joined) - 1

    def leave(self, worker: int) -> None:
        self._left[worker] = time.monotonic()

    def hand_over(self, backend: str, threads: int) -> None:
        """From now on the workers are a backend's, and no longer the coordinator's threads."""
        for thread in range(len(self._joined)):
            self.leave(thread)
        self.backend = backend
        self.threads = threads
        self.workers = 0
        self._counts_threads = False

    def worked_here(self, thread: int, seconds: float, now: float) -> None:
        if self._counts_threads:
            self.worked(thread, seconds, now)

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        """Count what is asked for in this block as checks, and not as the run's."""
        before = self.requests - self.failed
        try:
            yield
        finally:
            self.checks += self.requests - self.failed - before

    @property
    def results(self) -> int:
        return self.computed + self.cache_hits - self.checks

    def stop(self) -> None:
        self._ended = self._ended or time.monotonic()

    def worked(self, worker: int, seconds: float, now: float) -> None:
        """The worker was busy for the last `seconds`."""
        self.busy_seconds += seconds
        self._first_work.setdefault(worker, now - seconds)
        end = now - self.started
        while max(end / _BINS, seconds / _SPANNED) >= self._bin_seconds:
            self._bin_seconds *= 2
            for row in self._bins:
                row[:] = [a + b for a, b in zip(row[::2], row[1::2], strict=True)]
                row += [0.0] * (_BINS // 2)
        row = self._bins[worker % _ROWS]
        width = self._bin_seconds
        start = max(0, end - seconds)
        for at in range(int(start / width), int(end / width) + 1):
            row[at] += min(end, (at + 1) * width) - max(start, at * width)

    def counts(self) -> tuple[int, ...]:
        """In the order of COUNTS."""
        return tuple(_counts_of(self))

    def summary(self) -> dict[str, Any]:
        now = self._ended or time.monotonic()
        held = sum(self._left.get(w, now) - joined for w, joined in enumerate(self._joined))
        starting = sum(first - self._joined[w] for w, first in self._first_work.items())
        return {
            "backend": self.backend,
            "workers": self.workers,
            "threads": self.threads,
            **dict(zip(COUNTS, self.counts(), strict=True)),
            "wall_seconds": now - self.started,
            "farm_seconds": now - self.started,
            "busy_seconds": self.busy_seconds,
            "compiled_seconds_here": self.compiled_seconds_here,
            "compiled_seconds_on_workers": self.compiled_seconds_on_workers,
            "core_hours": held * self.threads / 3600,
            "utilization": self.busy_seconds / held if held else 0.0,
            "utilization_once_started": self.busy_seconds / (held - starting) if held else 0.0,
        }

    def timings(self) -> dict[str, Floats | float]:
        """What the report's timeline and the scaling model need."""
        used = int(((self._ended or time.monotonic()) - self.started) / self._bin_seconds) + 1
        sharing = np.bincount(np.arange(len(self._joined)) % _ROWS)[:, None]
        busy = np.array(self._bins).reshape(-1, _BINS)[:, :used] / self._bin_seconds / sharing
        return {
            "timeline": busy,
            "timeline_bin_seconds": self._bin_seconds,
            "task_seconds": np.array(self.task_seconds.values),
            "start_seconds": float(np.median([*self._first_work.values()] or [self.started]))
            - self.started,
            "travel_seconds": self.travel_seconds.median(),
            "result_seconds": self.result_seconds.median(),
            "round_seconds": self.round_seconds.median(),
        }
