"""Many slow workers, for the real drivers and scheduler, on a simulated clock.

The coordinator's own work takes its real time. The waits for the workers are skipped.
"""

import heapq
import itertools
import threading
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np

from farm.backends.base import Arrival, Report
from farm.chemistry.molecule import Molecule
from farm.child import wire
from farm.child.programs.xtb import XtbCalculator
from farm.scheduling.remote_turns import TurnTaker


class SlowWorkers:
    """Each result is xTB's, and comes after so many seconds, give or take a tenth."""

    chunk_seconds, patience = 0.02, 0.0
    real_time = staticmethod(time.perf_counter)

    def __init__(self, workers, seconds):
        self.expected = workers
        self.busy = 0.0
        self.starts = []
        self._seconds = seconds
        self._offset = -self.real_time()
        self._order = itertools.count()
        self._events = [(0.0, next(self._order), Arrival(n, "here")) for n in range(workers)]
        self._engine = XtbCalculator({"method": "gfn2", "options": {}}, 1)
        self._rng = np.random.default_rng(0)
        self._earlier_threads = set(threading.enumerate())  # such as those that Dask leaves

    def now(self):
        return self.real_time() + self._offset

    def send(self, worker, tasks, timeout):
        sent = due = self.now()
        for number, (fields, positions, has_gradient, *_) in enumerate(tasks, start=1):
            x = np.frombuffer(positions).reshape(-1, 3)
            answer = self._engine(Molecule(*fields), x, has_gradient, None)
            seconds = self._seconds * self._rng.uniform(0.9, 1.1)
            gradient = answer.gradient.tobytes() if has_gradient else None
            outcome = wire.RESULT, float(answer.energy), gradient, None, None, seconds
            self.starts.append(due)
            due += seconds
            self.busy += seconds
            report = Report(worker, [outcome], number == len(tasks))
            heapq.heappush(self._events, (due, next(self._order), report))
        self._offset -= self.now() - sent

    def poll(self, seconds, demand):
        wait = max(0.0, self._events[0][0] - self.now()) if seconds and self._events else 0.0
        threads = set(threading.enumerate()) - self._earlier_threads
        if any(thread.name.startswith("ThreadPool") for thread in threads):
            time.sleep(min(wait, seconds))  # the coordinator samples meanwhile
        else:
            self._offset += wait
        found = []
        while self._events and self._events[0][0] <= self.now() + 1e-9:
            found.append(heapq.heappop(self._events)[-1])
        return found

    def close(self):
        pass


class SlowRanks(SlowWorkers):
    """Like MPI's, these also take sampling, which is done at once and comes back after its time."""

    def __init__(self, workers, seconds):
        super().__init__(workers, seconds)
        self._taker = TurnTaker({"threads": 1}, 1)
        # A thread of its own would be taken for one of the coordinator's.
        self._taker._pool = SimpleNamespace(map=map)

    def assign(self, worker, share):
        pass

    def send_walkers(self, worker, launch, packed, timeout):
        sent = self.now()
        answer = self._taker.take(packed)
        seconds = self.now() - sent
        report = Report(worker, [(wire.RESULT, answer, seconds)], True)
        heapq.heappush(self._events, (sent + seconds, next(self._order), report))
        self._offset -= seconds


def on_simulated_workers(backend):
    name = "mpi" if isinstance(backend, SlowRanks) else "local"
    return mock.patch.multiple(
        "farm.scheduling.coordinator",
        start_backend=mock.Mock(return_value=backend),
        backend_name=mock.Mock(return_value=name),
    )
