"""The `local` and `serial` backends: the coordinator supervises the engine processes itself."""

import contextlib
import resource
import selectors
import socket
import sys
import time

from farm.backends.base import Arrival, Event, Launch, Report, Share, Task
from farm.backends.forks import ForkServer
from farm.backends.machine import environment_for_engines, own_cores, own_gpus, own_memory
from farm.backends.process import EngineProcess

_DEADLINE_CHECK = 0.1  # seconds
_MANY = 4  # workers, from which a fork server pays


class Local:
    chunk_seconds = 0.02
    patience = 0.0
    expected: int | None

    def __init__(self, launch: Launch, workers: int) -> None:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):  # each worker takes four descriptors
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4 * workers + 512), hard))
        self._selector = selectors.DefaultSelector()
        # Only on Linux is it safe to fork with NumPy loaded, and its threads would not be confined.
        can_fork = sys.platform == "linux" and launch.threads == 1 and not launch.program.python
        self._forks = None
        if can_fork and workers >= _MANY:
            self._forks = ForkServer(environment_for_engines(launch.threads))
        self._processes = [
            EngineProcess(launch, self._selector, self._forks) for _ in range(workers)
        ]
        here = (socket.gethostname(), own_cores(), own_gpus(), own_memory())
        self.expected = workers
        self._arrivals: list[Event] = [Arrival(process, *here) for process in self._processes]
        self._next_check = 0.0

    def send(self, worker: EngineProcess, tasks: list[Task], timeout: float) -> None:
        worker.begin(tasks, timeout)

    def assign(self, worker: EngineProcess, share: Share) -> None:
        worker.assign(share)

    def poll(self, seconds: float, demand: int) -> list[Event]:
        events = self._arrivals
        self._arrivals = []
        due = [key.data for key, _ in self._selector.select(0 if events else seconds)]
        now = time.monotonic()
        if now > self._next_check:
            self._next_check = now + _DEADLINE_CHECK
            due += [p for p in self._processes if p.busy and p.deadline < now and p not in due]
        for process in due:
            was_busy = process.busy
            outcomes = process.collect()
            if was_busy and (outcomes or not process.busy):
                events.append(Report(process, outcomes, not process.busy))
        return events

    def close(self) -> None:
        for process in self._processes:
            process.interrupt()
        for process in self._processes:
            process.close()
        self._selector.close()
        if self._forks:
            self._forks.close()
