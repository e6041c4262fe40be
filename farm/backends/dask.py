"""The `dask` backend. Each thread of a Dask worker supervises one engine process.

Chunks are pinned to a worker, so that retries and lost workers are handled as on any backend.
"""

import asyncio
import contextlib
import logging
import queue
import time
from pathlib import Path
from typing import Any, NamedTuple

import distributed
from distributed.comm.addressing import get_address_host

from farm.backends import dask_clusters, dask_worker
from farm.backends.base import Arrival, Event, Launch, Lost, Notice, Report, Share, Task
from farm.backends.dask_worker import Hardware
from farm.backends.machine import local_workers
from farm.basics.errors import InputError, RunError
from farm.child import wire
from farm.inputs.tables import FarmSettings, SlurmSettings

Slot = tuple[str, int]  # a Dask worker's address, and one of its threads
_ROLL_CALL = 0.25  # seconds
_CLAIMS = "pesfarm"  # where runs note their workers, in the scheduler's metadata
_STAND_INS = 100  # the most tasks that only show our demand

log = logging.getLogger("pesfarm")


class _ClusterState(NamedTuple):
    """The state of the cluster."""

    running: dict[str, int]  # the threads of each worker that takes tasks
    begun: set[str]  # the tasks that paused workers are still busy with
    hardware: dict[str, Hardware]
    claims: dict[str, set[Slot]]  # of the other runs


def _connect(scheduler: str, seconds: float) -> Any:
    where = {"address" if dask_clusters.is_address(scheduler) else "scheduler_file": scheduler}
    if "scheduler_file" in where:
        dask_clusters.wait_for_file(Path(scheduler), seconds)
    try:
        return distributed.Client(**where, timeout=min(seconds, 30), set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"farm.scheduler: cannot connect to {scheduler}: {error}") from None


class Dask:
    chunk_seconds = 0.25

    def __init__(
        self, launch: Launch, settings: FarmSettings, slurm: SlurmSettings, folder: Path
    ) -> None:
        is_elastic = settings.dask_workers == "elastic"
        self.patience = settings.worker_wait or (86400.0 if is_elastic else 120.0)
        self._launch = launch
        self._limit = settings.workers
        self._inbox: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._slots: dict[Slot, Any] = {}  # and the future that each works on
        self._launches: dict[Slot, Launch] = {}  # of those that have a share of their own
        self._needs_gpus = settings.gpus > 0
        self._contested: list[Slot] = []
        self._stand_ins: list[Any] = []
        self._next_resize = 0.0
        self.expected = settings.workers if settings.wants_dask else local_workers(settings)
        self._cluster: dask_clusters.Cluster | None = None
        with contextlib.ExitStack() as undo:
            if settings.scheduler:
                self._client = _connect(settings.scheduler, self.patience)
                undo.callback(self._client.close)
                undo.callback(self._end_engines)
            else:
                self._cluster = dask_clusters.start(settings, slurm, folder, undo)
                self._client = distributed.Client(self._cluster.cluster, set_as_default=False)
                undo.callback(self._client.close)
            self._name: str = self._client.id
            dask_worker.unbatch(self._client.scheduler_comm)
            self._loop = self._client.loop.asyncio_loop
            undo.callback(asyncio.run_coroutine_threadsafe(self._call_roll(), self._loop).cancel)
            self._undo = undo.pop_all()

    def send(self, worker: Slot, tasks: list[Task], timeout: float) -> None:
        self._submit(worker, self._launches.get(worker, self._launch), tasks, timeout)

    def assign(self, worker: Slot, share: Share) -> None:
        self._launches[worker] = self._launch._replace(share=share)

    def send_walkers(self, worker: Slot, launch: Launch, packed: bytes, timeout: float) -> None:
        self._submit(worker, launch, [packed], timeout)

    def _submit(self, worker: Slot, launch: Launch, tasks: list[Task], timeout: float) -> None:
        process = self._name, worker[1], launch.program.calculator
        chunk = dask_worker.Chunk(process, launch, tasks, timeout)
        future = self._slots[worker] = self._client.submit(
            dask_worker.run, chunk, workers=[worker[0]], pure=False
        )
        asyncio.run_coroutine_threadsafe(self._fetch(worker, future), self._loop)

    def poll(self, seconds: float, demand: int) -> list[Event]:
        events: list[Event] = []
        if time.monotonic() > self._next_resize:
            self._next_resize = time.monotonic() + 1
            if self._cluster:
                busy = {address for (address, _), future in self._slots.items() if future}
                events += map(Notice, self._cluster.maintain(demand, busy))
            else:
                self._show_demand(demand)
        with contextlib.suppress(queue.Empty):
            while True:
                handle, *arguments = self._inbox.get(timeout=seconds)
                events += handle(*arguments)
                seconds = 0
        return events

    def close(self) -> None:
        self._undo.close()

    async def _fetch(self, slot: Slot, future: Any) -> None:
        try:
            answer = await future
        except (Exception, asyncio.CancelledError) as error:
            answer = error
        self._inbox.put((self._answered, slot, future.key, answer))

    async def _call_roll(self) -> None:
        hardware: dict[str, Hardware] = {}
        while True:
            try:
                roll: _ClusterState | Exception = await self._cluster_state(hardware)
            except Exception as error:
                roll = error
            self._inbox.put((self._counted, roll))
            await asyncio.sleep(_ROLL_CALL)

    async def _cluster_state(self, hardware: dict[str, Hardware]) -> _ClusterState:
        scheduler = self._client.scheduler
        begun = set[str]()
        everyone, running = await scheduler.ncores(), await scheduler.ncores_running()
        if asked := [
            address for address in everyone if address not in hardware or address not in running
        ]:
            if not self._needs_gpus:  # a worker that is slow to answer need not be waited for
                hardware |= {address: Hardware() for address in asked if address not in hardware}
            with contextlib.suppress(TimeoutError):
                answers = self._client.run(dask_worker.describe, workers=asked, on_error="ignore")
                for address, (reported, keys) in (await asyncio.wait_for(answers, 5)).items():
                    hardware[address] = reported
                    begun.update(keys)
        claims = {}
        if self._limit and not self._cluster:
            await scheduler.set_metadata(keys=[_CLAIMS, self._name], value=list(self._slots))
            claims = await scheduler.get_metadata(keys=[_CLAIMS], default={})
        others = {
            name: {*map(tuple, slots)} for name, slots in claims.items() if name != self._name
        }
        return _ClusterState(running, begun, dict(hardware), others)

    def _answered(self, slot: Slot, key: str, answer: Any) -> list[Event]:
        if getattr(self._slots.get(slot), "key", None) != key:
            return []  # its worker was given up already
        if isinstance(answer, distributed.KilledWorker | distributed.CancelledError):
            del self._slots[slot]
            return [Lost(slot)]
        self._slots[slot] = None
        if isinstance(answer, BaseException):
            message = f"{answer!r}; is the same pesfarm installed for the Dask workers?"
            answer = [(wire.CANNOT_START, message, "", 0.0)]
        if slot in self._contested:  # the next roll call finds a free one in its place
            del self._slots[slot]
            return [Report(slot, answer, True), Lost(slot)]
        return [Report(slot, answer, True)]

    def _counted(self, roll: _ClusterState | Exception) -> list[Event]:
        if isinstance(roll, Exception):
            raise RunError(f"the Dask scheduler is gone ({roll}); run the job again to resume")
        # A worker that has paused for memory ends what it has begun, and begins nothing more.
        lost = [
            slot
            for slot, future in self._slots.items()
            if slot[0] not in roll.running and getattr(future, "key", None) not in roll.begun
        ]
        for slot in lost:
            if future := self._slots.pop(slot):
                asyncio.run_coroutine_threadsafe(self._cancel(future), self._loop)
        events: list[Event] = [Lost(slot) for slot in lost]
        taken = set[Slot]().union(*roll.claims.values())
        known = [address for address in roll.running if address in roll.hardware]
        every = [(address, thread) for address in known for thread in range(roll.running[address])]
        spare = sorted((slot for slot in every if slot not in self._slots), key=taken.__contains__)
        while spare and len(self._slots) != self._limit:
            self._slots[slot := spare.pop(0)] = None
            events.append(Arrival(slot, get_address_host(slot[0]), *roll.hardware[slot[0]]))
        # Of two runs that chose one worker at the same moment, the one with the later name moves.
        senior = set[Slot]().union(
            *(slots for name, slots in roll.claims.items() if name < self._name)
        )
        self._contested = sorted(senior & self._slots.keys())[: len({*spare} - taken)]
        return events

    async def _cancel(self, future: Any) -> None:
        await self._client.cancel(future)

    def _show_demand(self, demand: int) -> None:
        """An adaptive cluster grows only for tasks that wait, so it gets some that never run."""
        unmet = min(demand, self._limit or demand) - len(self._slots)
        wanted = max(0, min(unmet, _STAND_INS))
        del self._stand_ins[wanted:]
        while len(self._stand_ins) < wanted:
            future = self._client.submit(dask_worker.run, None, resources={_CLAIMS: 1}, pure=False)
            self._stand_ins.append(future)

    def _end_engines(self) -> None:
        try:
            self._client.set_metadata([_CLAIMS, self._name], [])
            self._client.run(dask_worker.forget, self._name, on_error="ignore", callback_timeout=10)
        except (OSError, RuntimeError, AssertionError) as error:
            log.info("Idle engines on the Dask workers will end by themselves (%s).", error)
