"""The scheduler's view of its workers: who is idle, who can be trusted, and who is set aside."""

import logging
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from farm.basics.advice import explained
from farm.basics.errors import RunError, counted
from farm.chemistry.units import duration_text
from farm.scheduling.meter import Meter

_STRIKES = 3
_LATECOMERS = 120.0  # seconds that they are waited for, if none of those present can run the engine

log = logging.getLogger("pesfarm")


@dataclass(eq=False, slots=True)
class Worker:
    handle: Hashable  # the backend's name for it
    host: str
    number: int
    cores: frozenset[int]
    memory: int = 0  # of its host, in bytes
    tasks: deque[Any] = field(default_factory=deque)
    sent: float = 0.0
    chunk_seconds: float = 0.0
    has_succeeded: bool = False
    failures: int = 0  # since its last success
    strikes: int = 0  # those of them that were the worker's own fault

    def __str__(self) -> str:
        return f"worker {self.number + 1} on {self.host}"


class Pool:
    def __init__(self, meter: Meter, patience: float, expected: int | None, threads: int) -> None:
        self.present: dict[Hashable, Worker] = {}
        self.usable: set[Worker] = set()
        self.idle: list[Worker] = []  # taken from the end, so that warm engines are reused
        self.notes: list[str] = []
        self._meter = meter
        self._patience = patience
        self._expected = expected
        self._threads = threads
        self._masks: dict[str, Counter[frozenset[int]]] = defaultdict(Counter)  # by host
        self._is_crowded = False
        self._empty_since: float | None = None
        self._last_fault = ""

    def join(self, handle: Hashable, host: str, cores: frozenset[int], memory: int) -> Worker:
        worker = self.present[handle] = Worker(handle, host, self._meter.join(), cores, memory)
        self._masks[host][cores] += 1
        self._check_cores(worker)
        self.usable.add(worker)
        self.idle.insert(0, worker)
        self._empty_since = None
        return worker

    def warn(self, text: str) -> None:
        if text not in self.notes:
            log.warning("%s", text)
            self.notes.append(text)

    def _check_cores(self, worker: Worker) -> None:
        if self._is_crowded or not worker.cores:
            return
        masks = self._masks[worker.host]
        for cores in (mask for mask in masks if mask >= worker.cores):
            sharing = sum(count for mask, count in masks.items() if mask and mask <= cores)
            if sharing * self._threads > len(cores):
                self._is_crowded = True
                self.warn(
                    explained(
                        "too-few-cores",
                        f"The workers have too few cores: on {worker.host}, "
                        f"{counted(sharing * self._threads, 'thread')} or more share "
                        f"{counted(len(cores), 'core')}. Lower farm.workers or their threads, or "
                        "check how the launcher binds its tasks (mpirun --bind-to none, srun -c).",
                    )
                )
                return

    def lose(self, handle: Hashable) -> Worker:
        worker = self.present.pop(handle)
        self._masks[worker.host][worker.cores] -= 1
        self._withdraw(worker)
        self._meter.leave(worker.number)
        log.info("Lost %s; its %d tasks go elsewhere.", worker, len(worker.tasks))
        return worker

    def release(self, worker: Worker) -> None:
        if worker in self.usable:
            self.idle.append(worker)

    def strike(self, worker: Worker, fault: str) -> None:
        worker.strikes += 1
        if worker.strikes >= _STRIKES and worker in self.usable:
            self.set_aside(worker, fault)

    def set_aside(self, worker: Worker, fault: str) -> None:
        self._withdraw(worker)
        self._last_fault = f"{worker}: {fault}"
        log.warning("Set aside %s", self._last_fault)
        self.notes.append(
            explained("workers-lost", f"Set aside {self._last_fault.splitlines()[0]}")
        )

    def take_for_retry(self, failed_on: list[Worker]) -> Worker | None:
        """An idle worker among those most likely to succeed. None means wait for one."""
        hosts = {worker.host for worker in failed_on}

        def doubt(worker: Worker) -> tuple[bool, ...]:
            unproven = not worker.has_succeeded
            return worker in failed_on, worker.failures > 0, unproven, worker.host in hosts

        best = min(self.idle, key=doubt)
        if doubt(best) > min(map(doubt, self.usable)):
            return None
        self.idle.remove(best)
        return best

    def check_not_deserted(self) -> None:
        """Raise rather than burn an allocation with nobody to do the work."""
        if self.usable:
            return
        self._empty_since = self._empty_since or time.monotonic()
        waited = time.monotonic() - self._empty_since
        is_whole = len(self.present) >= (self._expected or math.inf)
        if self.present and (is_whole or waited > min(self._patience, _LATECOMERS)):
            raise RunError(f"no worker can run the engine. The last was {self._last_fault}")
        if waited > self._patience:
            what = "all workers are gone, and none" if self._meter.workers else "no worker"
            raise RunError(f"{what} came within {duration_text(self._patience)} (farm.worker_wait)")

    def _withdraw(self, worker: Worker) -> None:
        self.usable.discard(worker)
        if worker in self.idle:
            self.idle.remove(worker)
