"""Caching, chunking and retries, once for every backend."""

import logging
import math
import time
from collections import deque
from typing import Any

import numpy as np

from farm.backends.base import Arrival, Backend, Notice, Report, RunsWalkers
from farm.basics.advice import explained
from farm.basics.errors import counted
from farm.cache.records import Calculation, Record
from farm.cache.store import Cache
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import duration_text
from farm.child import wire
from farm.child.calculator import Traits
from farm.inputs.tables import FarmSettings
from farm.scheduling import deadlines
from farm.scheduling.differences import Displacements
from farm.scheduling.meter import Meter
from farm.scheduling.pool import Pool, Worker
from farm.scheduling.prepared import Prepared
from farm.scheduling.remote_workers import RemoteWorkers
from farm.scheduling.requests import Batch, failure_at, note_files
from farm.scheduling.shares import NoRoom, Shares

_LARGEST_CHUNK = 512
_LOSSES = 5  # of workers, after which a task is taken for their cause

log = logging.getLogger("pesfarm")


class _Task:
    """One geometry to compute, and the batches that wait for it."""

    __slots__ = ("context", "failures", "gradient", "key", "losses", "positions", "waiting")

    def __init__(
        self, key: bytes, context: Calculation, positions: bytes, batch: Batch, index: int
    ) -> None:
        self.key = key
        self.context = context
        self.positions = positions
        self.gradient = batch.request.gradients
        self.waiting = [(batch, index)]
        self.failures: tuple[tuple[Worker, str], ...] = ()
        self.losses = 0

    @property
    def kind(self) -> tuple[bytes, bool]:
        """Tasks of one kind should take about as long as each other."""
        return self.context.digest, self.gradient

    def message(self) -> tuple[Any, ...]:
        batch, index = self.waiting[0]
        # A retry starts cold, in case the orbitals were the trouble.
        warm = batch.orbitals and not self.failures
        orbitals = (batch.orbitals or {}).get(batch.slot(index)) if warm else None
        return tuple(batch.molecule), self.positions, self.gradient, orbitals


class Scheduler:
    """Answers requests from the cache, merges equal ones, sends the rest to workers in chunks, and
    retries failures. With `whole_shares`, a chunk is a worker's whole share of the queue.
    """

    def __init__(
        self,
        backend: Backend,
        cache: Cache | None,
        engine: Prepared,
        settings: FarmSettings,
        meter: Meter,
        whole_shares: bool = False,
    ) -> None:
        self.pool = Pool(meter, backend.patience, backend.expected, settings.cores_per_node)
        is_large = engine.launch and (settings.ranks > 1 or settings.gpus)
        self._shares = Shares(settings, backend.expected) if is_large else None
        self.remote = (
            RemoteWorkers(backend, self.pool, meter) if isinstance(backend, RunsWalkers) else None
        )
        self.finished: deque[Batch] = deque()
        self.files: dict[str, str] = {}  # the digests of those that a user's code read as it went
        self._backend = backend
        self._cache = cache
        self._engine = engine
        self._settings = settings
        self._meter = meter
        self._contexts: dict[Molecule, tuple[list[Calculation], Traits]] = {}
        self._whole_shares = whole_shares
        self._takes_batches = False
        self._open: dict[tuple[bytes, bool], _Task] = {}
        self._queue: deque[_Task] = deque()
        self._retries: list[_Task] = []
        self._cost = math.inf  # a running estimate of one task's seconds
        self._deadlines = deadlines.Deadlines(settings.timeout)
        self._unlimited: set[Worker] = set()  # busy with a task that has no time limit
        self._overdue: set[Worker] = set()  # those of them that have been warned of
        self._next_look = 0.0

    def submit(self, batch: Batch) -> None:
        if batch.molecule not in self._contexts:
            self._learn(batch.molecule)
        (context, *earlier), traits = self._contexts[batch.molecule]
        wanted = batch.request.gradients
        lacking = []
        for index, geometry in enumerate(batch.request.positions):
            positions = geometry.tobytes()
            key = context.key(positions)
            record = None
            if self._cache:
                record = self._cache.get(key, wanted)
                for older in earlier:
                    record = record or self._cache.get(older.key(positions), wanted)
            if record:
                if record.details:
                    note_files(self.files, record.details.get("files", {}))
                batch.fill(index, record.energy, record.gradient, record.details)
                self._meter.cache_hits += 1
            elif wanted and not traits.has_gradient:
                lacking.append(index)
            elif task := self._open.get((key, True)) or self._open.get((key, wanted)):
                task.waiting.append((batch, index))
            else:
                task = self._open[key, wanted] = _Task(key, context, positions, batch, index)
                self._queue.append(task)
        self._meter.requests += len(batch.request.positions) - len(lacking)
        if not batch.missing:
            self._finish(batch)
        for index in lacking:
            self.submit(Displacements(batch, index))

    def _learn(self, molecule: Molecule) -> None:
        """Find a molecule's cache contexts, and how the engine treats it."""
        traits = self._engine.traits(molecule)
        self._contexts[molecule] = self._engine.contexts(molecule), traits
        self._takes_batches |= traits.takes_batches

    def _finish(self, batch: Batch) -> None:
        if not isinstance(batch, Displacements):
            self.finished.append(batch)
            return
        whole = batch.whole
        index = batch.index
        (context, *_), _ = self._contexts[batch.molecule]
        if failure := batch.failure():
            whole.refusal = whole.refusal or batch.refusal
            whole.fail(index, failure)
        else:
            energy = batch.results.energies[0]
            details = batch.results.details.get(0)
            positions = batch.request.positions[0].tobytes()
            gradient = batch.gradient().tobytes()
            if self._cache:  # its time is with the energies
                key = context.key(positions)
                record = Record(key, context.digest, energy, 0.0, positions, gradient, details)
                self._cache.put(context, record)
            whole.fill(index, energy, gradient, details)
            if whole.orbitals is not None and batch.orbitals and 0 in batch.orbitals:
                whole.orbitals[whole.slot(index)] = batch.orbitals[0]
        if not whole.missing:
            self.finished.append(whole)

    @property
    def spare_workers(self) -> int:
        return len(self.pool.usable) - len(self._open)

    @property
    def task_seconds(self) -> float:
        """Zero until a task has been timed."""
        return self._cost if self._cost < math.inf else 0.0

    def is_due_within(self, share: float) -> bool:
        """Whether a busy worker should report within this share of a task's usual time."""
        begun = time.monotonic() - self._cost
        return any(w.tasks and abs(w.sent - begun) < share * self._cost for w in self.pool.usable)

    def step(self, seconds: float) -> None:
        """Hand out work, and take in what comes back within so many seconds."""
        self.dispatch()
        remote = self.remote
        events = self._backend.poll(seconds, len(self._open) + (remote.demand if remote else 0))
        woke = time.monotonic()
        before = self._meter.computed
        for event in events:
            if isinstance(event, Report):
                worker = self.pool.present[event.worker]
                (remote.take if remote and worker in remote.out else self._take)(
                    worker, event, woke
                )
            elif isinstance(event, Arrival):
                self._join(event)
            elif isinstance(event, Notice):
                self.pool.warn(event.text)
            else:
                self._lose(self.pool.lose(event.worker))
        self.dispatch()
        if results := self._meter.computed - before:
            self._meter.result_seconds.add((time.monotonic() - woke) / results)
        if self._open:
            self.pool.check_not_deserted()
        if self._unlimited and woke > self._next_look:
            self._warn_of_long_waits(woke)
        if self._cache:
            self._cache.maintain()

    def warnings(self) -> list[str]:
        return [*self.pool.notes, *([self._long_wait()] if self._overdue else ())]

    def _long_wait(self) -> str:
        return explained(
            "long-evaluation",
            f"An evaluation has taken over {duration_text(deadlines.PATIENCE)}. None of its kind "
            "had finished to compare it with, so it is left to run. If it may be stuck, stop the "
            "run and set farm.timeout.",
        )

    def _warn_of_long_waits(self, now: float) -> None:
        self._next_look = now + 1
        for worker in self._unlimited - self._overdue:
            if now - worker.sent > deadlines.PATIENCE:
                self._overdue.add(worker)
                log.warning("On %s: %s", worker, self._long_wait())

    def dispatch(self) -> None:
        idle = self.pool.idle
        queue = self._queue
        if not idle:
            return
        for task in list(self._retries):
            if not idle:
                break
            if worker := self.pool.take_for_retry([w for w, _ in task.failures]):
                self._retries.remove(task)
                self._send(worker, [task])
        if idle and queue:
            by_cost = int(min(self._backend.chunk_seconds / self._cost, _LARGEST_CHUNK))
            if self._whole_shares or self._takes_batches:
                by_cost = _LARGEST_CHUNK
            size = max(1, min(by_cost, -(-len(queue) // len(self.pool.usable))))
            while idle and queue:
                self._send(idle.pop(), [queue.popleft() for _ in range(min(size, len(queue)))])

    def _send(self, worker: Worker, tasks: list[_Task]) -> None:
        worker.tasks.extend(tasks)
        worker.sent = time.monotonic()
        worker.chunk_seconds = 0.0
        timeout = max(map(self._deadlines.limit, {task.kind for task in tasks}))
        if self._takes_batches:  # their results all come at the end
            timeout *= len(tasks)
        if timeout == math.inf:
            self._unlimited.add(worker)
        self._backend.send(worker.handle, [task.message() for task in tasks], timeout)

    def _take(self, worker: Worker, report: Report, now: float) -> None:
        seconds = 0.0
        for outcome in report.outcomes:
            if outcome[0] == wire.RESULT:
                self._succeed(worker, worker.tasks.popleft(), *outcome[1:])
                seconds += outcome[-1]
                continue
            if outcome[0] == wire.BAD_JOB:
                self._refuse(worker.tasks.popleft(), outcome[1])
                continue
            cause = outcome[1] + (f"\nThe engine's output:\n{outcome[2]}" if outcome[2] else "")
            worker.failures += 1
            if outcome[0] == wire.FAILED:
                self._fail(worker, worker.tasks.popleft(), cause)
            else:
                self.pool.strike(worker, f"the engine cannot start: {cause}")
        if seconds:
            worker.chunk_seconds += seconds
            self._meter.worked(worker.number, seconds, now)
        if report.idle:
            self._meter.travel_seconds.add(now - worker.sent - worker.chunk_seconds)
            self._requeue(worker)
            self.pool.release(worker)

    def _succeed(
        self,
        worker: Worker,
        task: _Task,
        energy: float,
        gradient: bytes | None,
        orbitals: bytes | None,
        details: dict[str, Any] | None,
        seconds: float,
    ) -> None:
        if self._cache:
            digest = task.context.digest
            record = Record(task.key, digest, energy, seconds, task.positions, gradient, details)
            self._cache.put(task.context, record)
        if details:
            note_files(self.files, details.get("files", {}))
        del self._open[task.key, task.gradient]
        for batch, index in task.waiting:
            batch.fill(index, energy, gradient, details)
            if orbitals and batch.orbitals is not None:
                batch.orbitals[batch.slot(index)] = orbitals
            if not batch.missing:
                self._finish(batch)
        self._meter.computed += 1
        self._meter.cache_hits += len(task.waiting) - 1
        self._meter.task_seconds.add(seconds)
        # Quick to rise and slow to fall, since a chunk that is too large leaves workers idle.
        self._cost = max(seconds, 0.9 * self.task_seconds, 1e-7)
        self._deadlines.note(task.kind, seconds)
        worker.has_succeeded = True
        worker.failures = 0
        worker.strikes = 0
        for other, cause in task.failures:
            if other is not worker and other.failures:
                self.pool.strike(other, f"it fails where others succeed: {cause}")

    def _fail(self, worker: Worker, task: _Task, cause: str) -> None:
        task.failures += ((worker, cause),)
        if len(task.failures) > self._settings.retries:
            attempts = counted(len(task.failures), "attempt")
            self._abandon(task, f"the engine failed after {attempts}, last on {worker}: {cause}")
            return
        log.info("An evaluation failed on %s, and is retried: %s", worker, cause)
        self._meter.retried += 1
        self._retries.append(task)

    def _refuse(self, task: _Task, cause: str) -> None:
        """The others of its molecule would be refused too, so they are not kept waiting."""
        alike = [queued for queued in self._queue if queued.context is task.context]
        self._queue = deque(queued for queued in self._queue if queued.context is not task.context)
        log.info("The engine refuses this job: %s", cause)
        for one in task, *alike:
            for batch, _ in one.waiting:
                batch.refusal = cause
            self._close(one, cause)

    def _abandon(self, task: _Task, cause: str) -> None:
        molecule = task.waiting[0][0].molecule
        positions = np.frombuffer(task.positions).reshape(-1, molecule.dimensions)
        message = failure_at(molecule, positions, cause)
        log.info("Giving up: %s", message)
        self._meter.failed += len(task.waiting)
        self._close(task, message)

    def _close(self, task: _Task, message: str) -> None:
        """End a task that has no result."""
        del self._open[task.key, task.gradient]
        for batch, index in task.waiting:
            batch.fail(index, message)
            if not batch.missing:
                self._finish(batch)

    def _join(self, arrival: Arrival) -> None:
        worker = self.pool.join(arrival.worker, arrival.host, arrival.cores)
        if self._shares:
            try:
                self._backend.assign(arrival.worker, self._shares.take(arrival))
            except NoRoom as error:
                self.pool.set_aside(worker, str(error))

    def _lose(self, worker: Worker) -> None:
        if self._shares:
            self._shares.give_back(worker.handle, worker.host)
        if self.remote:
            self.remote.lose(worker)
        if worker.tasks:
            self._meter.retried += 1
            worker.tasks[0].losses += 1
            if worker.tasks[0].losses >= _LOSSES:
                cause = f"{_LOSSES} workers were lost while computing one geometry"
                self._abandon(worker.tasks.popleft(), cause)
        self._requeue(worker)

    def _requeue(self, worker: Worker) -> None:
        self._unlimited.discard(worker)
        self._overdue.discard(worker)
        while worker.tasks:
            self._queue.appendleft(worker.tasks.pop())
