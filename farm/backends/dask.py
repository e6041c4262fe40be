"""The `dask` backend. Each thread of a Dask worker supervises one engine process.

Chunks are pinned to a worker, so that retries and lost workers are handled as on any backend.
"""

import asyncio
import contextlib
import logging
import queue
import uuid
from pathlib import Path
from typing import Any

import distributed
from distributed.comm.addressing import get_address_host

from farm.backends import dask_clusters, dask_worker
from farm.backends.base import Arrival, Event, Launch, Lost, Report, Task
from farm.basics.errors import InputError, RunError
from farm.child import wire
from farm.inputs.tables import FarmSettings, SlurmSettings

Slot = tuple[str, int]  # a Dask worker's address, and one of its threads
_ROLL_CALL = 0.25  # seconds

log = logging.getLogger("pesfarm")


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
        self._launch, self._limit, self._name = launch, settings.workers, uuid.uuid4().hex
        self._inbox: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._slots: dict[Slot, Any] = {}  # and the future that each works on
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
            dask_worker.unbatch(self._client.scheduler_comm)
            self._loop = self._client.loop.asyncio_loop
            undo.callback(asyncio.run_coroutine_threadsafe(self._call_roll(), self._loop).cancel)
            self._undo = undo.pop_all()

    def send(self, worker: Slot, tasks: list[Task], timeout: float) -> None:
        chunk = dask_worker.Chunk((self._name, worker[1]), self._launch, tasks, timeout)
        future = self._slots[worker] = self._client.submit(
            dask_worker.run, chunk, workers=[worker[0]], pure=False
        )
        asyncio.run_coroutine_threadsafe(self._fetch(worker, future), self._loop)

    def poll(self, seconds: float, demand: int) -> list[Event]:
        if self._cluster:
            self._cluster.maintain(demand)
        events: list[Event] = []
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
        while True:
            try:
                present = await self._client.scheduler.ncores()
            except Exception as error:
                present = error
            self._inbox.put((self._counted, present))
            await asyncio.sleep(_ROLL_CALL)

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
        return [Report(slot, answer, True)]

    def _counted(self, present: dict[str, int] | Exception) -> list[Event]:
        if isinstance(present, Exception):
            raise RunError(f"the Dask scheduler is gone ({present}); run the job again to resume")
        events: list[Event] = [Lost(slot) for slot in self._slots if slot[0] not in present]
        self._slots = {slot: future for slot, future in self._slots.items() if slot[0] in present}
        for address, threads in present.items():
            for slot in ((address, thread) for thread in range(threads)):
                if slot not in self._slots and len(self._slots) != self._limit:
                    self._slots[slot] = None
                    events.append(Arrival(slot, get_address_host(address)))
        if self._cluster:
            self._cluster.take_roll({slot[0]: bool(work) for slot, work in self._slots.items()})
        return events

    def _end_engines(self) -> None:
        try:
            self._client.run(dask_worker.forget, self._name, on_error="ignore", callback_timeout=10)
        except (OSError, RuntimeError, AssertionError) as error:
            log.info("Idle engines on the Dask workers will end by themselves (%s).", error)
