"""What every rank but the first does: it supervises one engine process for each open farm."""

import selectors
import socket
import time
from collections import deque
from typing import Any

from farm.backends.base import Arrival, Launch, Outcome, Task
from farm.backends.machine import own_cores, own_gpus, own_memory
from farm.backends.mpi_world import (
    CHUNK_SECONDS,
    CLOSE,
    HEARTBEAT,
    LAUNCH,
    LONGEST_NAP,
    SHARE,
    TASKS,
    receive,
    world,
)
from farm.backends.process import EngineProcess


class _Engine:
    """One farm's processes on a worker's rank, and what rank 0 has yet to hear of them."""

    def __init__(self, launch: Launch, selector: selectors.BaseSelector) -> None:
        self.process = self.own = EngineProcess(launch, selector)  # the one that was used last
        self._other: EngineProcess | None = None  # for compiled walkers
        self._selector = selector
        self._unsent: list[Outcome] = []
        self._reported = 0.0

    def begin(self, tasks: list[Task], timeout: float, other: Launch | None = None) -> None:
        self.process = self.own
        if other:
            self.process = self._other = self._other or EngineProcess(other, self._selector)
        self.process.begin(tasks, timeout)
        self._reported = time.monotonic()

    def report(self) -> tuple[list[Outcome], bool] | None:
        """The outcomes and whether it is idle, when those or a sign of life are due."""
        self._unsent += self.process.collect()
        quiet = time.monotonic() - self._reported
        is_due = quiet > (2 * CHUNK_SECONDS if self._unsent else HEARTBEAT)
        if self.process.busy and not is_due:
            return None
        outcomes = self._unsent
        self._unsent = []
        self._reported = time.monotonic()
        return outcomes, not self.process.busy

    def close(self) -> None:
        self.own.close()
        if self._other:
            self._other.close()


def work() -> None:
    """A rank never waits for rank 0 to receive, since that may be sending it another's tasks."""
    ranks = world()
    selector = selectors.PollSelector()
    engines = dict[int, _Engine]()
    rank = ranks.rank
    in_flight = deque[Any]()

    def post(farm: int, message: object) -> None:
        in_flight.append(ranks.isend((farm, message), 0))
        while in_flight and in_flight[0].Test():
            in_flight.popleft()

    while True:
        if is_busy := any(engine.process.busy for engine in engines.values()):
            wait = 0.25 if len(engines) == 1 and not in_flight else LONGEST_NAP
            ready = [key.data for key, _ in selector.select(wait)]
            for process in ready:
                if not process.busy:  # it has died while it was idle
                    process.collect()
            for farm, engine in engines.items():
                if engine.process.busy and (news := engine.report()):
                    post(farm, (rank, *news))
        if (message := receive(0 if is_busy else float("inf"))) is None:
            continue
        kind, farm, *arguments = message
        if kind == TASKS:
            engines[farm].begin(*arguments)
        elif kind == LAUNCH:
            engines[farm] = _Engine(arguments[0], selector)
            post(farm, Arrival(rank, socket.gethostname(), own_cores(), own_gpus(), own_memory()))
        elif kind == SHARE:
            engines[farm].own.assign(*arguments)
        elif kind == CLOSE:
            engines.pop(farm).close()
            post(farm, rank)
        else:
            for engine in engines.values():
                engine.close()
            return
