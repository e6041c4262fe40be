"""Caching, chunking and retries, once for every backend."""

import functools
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
from farm.scheduling.queues import Queue, next_for
from farm.scheduling.remote_workers import RemoteWorkers
from farm.scheduling.requests import Batch, failure_at, note_files
from farm.scheduling.shares import NoRoom, Shares
from farm.scheduling.sums import SummedEnergies, TermBatch

_LARGEST_CHUNK = 512
_LOSSES = 5  # of workers, after which a task is taken for their cause

log = logging.getLogger("pesfarm")


class _Task:
    """One geometry to compute, and the batches that wait for it."""

    __slots__ = (
        "context", "failures", "gradient", "key", "losses", "positions", "program", "waiting"
    )  # fmt: skip

    def __init__(
        self, key: bytes, context: Calculation, positions: bytes, batch: Batch, index: int
    ) -> None:
        self.key = key
        self.context = context
        self.positions = positions
        self.gradient = batch.request.gradients
        self.program = batch.program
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
        orbitals = None if self.failures else (batch.orbitals or {}).get(batch.slot(index))
        return tuple(batch.molecule), self.positions, self.gradient, orbitals, self.program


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
        self._contexts: dict[tuple[int, Molecule], tuple[list[Calculation], Traits]] = {}
        self._whole_shares = whole_shares
        self._weights = functools.cache(engine.weights)
        self._programs = [engine] if engine.is_one_program else engine.calculations
        self._open: dict[tuple[bytes, bool], _Task] = {}
        self._queues = [Queue[_Task](sum(one.engine.rung or ())) for one in self._programs]
        self._retries: list[_Task] = []
        self._deadlines = deadlines.Deadlines(settings.timeout)
        self._unlimited: set[Worker] = set()  # busy with a task that has no time limit
        self._overdue: set[Worker] = set()  # those of them that have been warned of
        self._next_look = 0.0

    def submit(self, batch: Batch) -> None:
        if self._engine.is_one_program:
            self._submit(batch)
            return
        request = batch.request
        has_gradient = self._engine.level(request.level).traits(batch.molecule).has_gradient
        weights = self._weights(request.level)
        self._finish_if_whole(batch)
        for index in range(len(request.positions)):
            if request.gradients and not has_gradient:
                self.submit(Displacements(batch, index))
                continue
            for term in SummedEnergies(batch, index, weights, self._programs).first_terms():
                self._submit(term)

    def _submit(self, batch: Batch) -> None:
        """To a single program."""
        (context, *earlier), traits = self._context_of(batch)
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
                batch.results.seconds += record.seconds
                self._meter.cache_hits += 1
            elif wanted and not traits.has_gradient:
                lacking.append(index)
            elif task := self._open.get((key, True)) or self._open.get((key, wanted)):
                task.waiting.append((batch, index))
            else:
                task = self._open[key, wanted] = _Task(key, context, positions, batch, index)
                self._queues[task.program].tasks.append(task)
        self._meter.requests += len(batch.request.positions) - len(lacking)
        self._finish_if_whole(batch)
        for index in lacking:
            self.submit(Displacements(batch, index))

    def _context_of(self, batch: Batch) -> tuple[list[Calculation], Traits]:
        """A molecule's cache contexts, and how the program treats it."""
        if (key := (batch.program, batch.molecule)) not in self._contexts:
            program = self._programs[batch.program]
            traits = program.traits(batch.molecule)
            self._contexts[key] = program.contexts(batch.molecule), traits
            queue = self._queues[batch.program]
            queue.takes_batches |= traits.takes_batches
            queue.memory = max(queue.memory, traits.memory)
        return self._contexts[key]

    def _store(self, batch: Batch, energy: float, gradient: bytes | None = None) -> None:
        """Cache what follows from other results, for its first geometry. Its time is with those."""
        if self._cache:
            (context, *_), _ = self._context_of(batch)
            positions = batch.request.positions[0].tobytes()
            key = context.key(positions)
            details = batch.results.details.get(0)
            if not self._cache.get(key, gradient is not None):
                record = Record(key, context.digest, energy, 0.0, positions, gradient, details)
                self._cache.put(context, record)

    def _finish_if_whole(self, batch: Batch) -> None:
        if batch.missing:
            return
        if isinstance(batch, TermBatch):
            self._finish_term(batch)
        elif isinstance(batch, Displacements):
            self._finish_gradient(batch)
        else:
            self.finished.append(batch)

    def _finish_term(self, term: TermBatch) -> None:
        of_sum = term.sum
        lacking = of_sum.settle(term, self._store)
        if of_sum.is_whole:
            level = of_sum.whole.request.level
            self._meter.latest_seconds[level] = of_sum.hand_over()
            self._meter.by_level[level] += of_sum.is_fresh
            self._finish_if_whole(of_sum.whole)
        for other in lacking:
            self._submit(other)

    def _finish_gradient(self, batch: Displacements) -> None:
        whole = batch.whole
        index = batch.index
        if failure := batch.failure():
            whole.refusal = whole.refusal or batch.refusal
            whole.fail(index, failure)
        else:
            energy = batch.results.energies[0]
            gradient = batch.gradient().tobytes()
            if not self._engine.terms and whole.request.level is None:
                self._store(batch, energy, gradient)
            whole.fill(index, energy, gradient, batch.results.details.get(0))
            if whole.orbitals is not None and batch.orbitals and 0 in batch.orbitals:
                whole.orbitals[whole.slot(index)] = batch.orbitals[0]
        self._finish_if_whole(whole)

    @property
    def spare_workers(self) -> int:
        return len(self.pool.usable) - len(self._open)

    def has_room_for(self, count: int) -> bool:
        """Whether so many more tasks could all begin at once, when every worker has come."""
        workers = max(len(self.pool.usable), self._backend.expected or 0)
        return len(self._open) + count <= workers

    @property
    def task_seconds(self) -> float:
        """Zero until a task has been timed."""
        return max((q.seconds for q in self._queues if q.seconds < math.inf), default=0.0)

    def is_due_within(self, share: float) -> bool:
        """Whether a busy worker should report within this share of a task's usual time."""
        usual = self.task_seconds
        begun = time.monotonic() - usual
        return any(w.tasks and abs(w.sent - begun) < share * usual for w in self.pool.usable)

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
                take = remote.take if remote and worker in remote.out else self._take
                take(worker, event, woke)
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
        if not idle:
            return
        for task in list(self._retries):
            if not idle:
                break
            if worker := self.pool.take_for_retry([w for w, _ in task.failures]):
                self._retries.remove(task)
                self._send(worker, [task])
        sizes = {queue: self._chunk_size(queue) for queue in self._queues if idle and queue.tasks}
        place = len(idle)
        while place and any(queue.tasks for queue in sizes):
            place -= 1
            if queue := next_for(idle[place], self._queues):
                count = min(sizes[queue], len(queue.tasks))
                self._send(idle.pop(place), [queue.tasks.popleft() for _ in range(count)])

    def _chunk_size(self, queue: Queue[_Task]) -> int:
        by_cost = int(min(self._backend.chunk_seconds / queue.seconds, _LARGEST_CHUNK))
        if self._whole_shares or queue.takes_batches:
            by_cost = _LARGEST_CHUNK
        return max(1, min(by_cost, -(-len(queue.tasks) // len(self.pool.usable))))

    def _send(self, worker: Worker, tasks: list[_Task]) -> None:
        queue = self._queues[tasks[0].program]
        queue.busy.add(worker)
        worker.tasks.extend(tasks)
        worker.sent = time.monotonic()
        worker.chunk_seconds = 0.0
        timeout = max(map(self._deadlines.limit, {task.kind for task in tasks}))
        if queue.takes_batches:  # their results all come at the end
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
        if isinstance(first := task.waiting[0][0], TermBatch):
            first.sum.is_fresh = True
        for batch, index in task.waiting:
            batch.fill(index, energy, gradient, details)
            batch.results.seconds += seconds
            if orbitals and batch.orbitals is not None:
                batch.orbitals[batch.slot(index)] = orbitals
            self._finish_if_whole(batch)
        self._meter.computed += 1
        self._meter.cache_hits += len(task.waiting) - 1
        self._meter.task_seconds.add(seconds)
        self._queues[task.program].note(seconds)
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
        queue = self._queues[task.program]
        alike = [queued for queued in queue.tasks if queued.context is task.context]
        queue.tasks = deque(queued for queued in queue.tasks if queued.context is not task.context)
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
            self._finish_if_whole(batch)

    def _join(self, arrival: Arrival) -> None:
        worker = self.pool.join(arrival.worker, arrival.host, arrival.cores, arrival.memory)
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
        for queue in self._queues:
            queue.busy.discard(worker)
        while worker.tasks:
            task = worker.tasks.pop()
            self._queues[task.program].tasks.appendleft(task)
