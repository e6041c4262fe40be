"""Workers that run compiled walkers, while no evaluation needs them."""

from collections import deque
from typing import Any, NamedTuple

from farm.backends.base import Launch, Report, RunsWalkers
from farm.basics.advice import explained
from farm.child import wire
from farm.scheduling.meter import Meter
from farm.scheduling.pool import Pool, Worker

_TIMEOUT = 3600.0  # seconds, for turns that are meant to take about one


class RemoteOutcome(NamedTuple):
    """The outcome of sending compiled walkers to a worker."""

    owner: Any
    answer: bytes | None  # None if the worker failed, or was lost
    seconds: float


class RemoteWorkers:
    def __init__(self, backend: RunsWalkers, pool: Pool, meter: Meter) -> None:
        self.out: dict[Worker, Any] = {}  # the owner of each one's work
        self.ended: deque[RemoteOutcome] = deque()
        self.demand = 0  # how many workers could be used
        self._backend = backend
        self._pool = pool
        self._meter = meter
        self._unfit: set[Worker] = set()

    @property
    def workers(self) -> int:
        """How many could run them, if they were free."""
        return len(self._pool.usable) - len(self._unfit & self._pool.usable)

    def free_worker(self) -> Worker | None:
        return next(
            (worker for worker in reversed(self._pool.idle) if worker not in self._unfit), None
        )

    def send_walkers(self, worker: Worker, launch: Launch, content: bytes, owner: Any) -> None:
        self._pool.idle.remove(worker)
        self.out[worker] = owner
        self._backend.send_walkers(worker.handle, launch, content, _TIMEOUT)

    def take(self, worker: Worker, report: Report, now: float) -> None:
        for kind, *fields in report.outcomes:
            if kind == wire.RESULT:
                self._meter.worked(worker.number, fields[-1], now)
                self.ended.append(RemoteOutcome(self.out[worker], *fields))
            else:
                self._unfit.add(worker)
                self._pool.warn(
                    explained(
                        "idle-workers",
                        f"Workers on {worker.host} cannot run the compiled work, so it is done "
                        f"elsewhere: {fields[0]}",
                    )
                )
                self.ended.append(RemoteOutcome(self.out[worker], None, 0.0))
            self.out[worker] = None
        if report.idle:
            self.lose(worker)
            self._pool.release(worker)

    def lose(self, worker: Worker) -> None:
        if (owner := self.out.pop(worker, None)) is not None:
            self.ended.append(RemoteOutcome(owner, None, 0.0))
