"""The `mpi` backend. Rank 0 coordinates, and every other rank supervises an engine process.

Several farms may be open at once. Each has its own engine process on every rank, and its number
is in each of its messages. A rank that falls silent is left out until it is heard again.
"""

import atexit
import contextlib
import functools
import itertools
import sys
import time
import traceback
from collections import deque
from typing import Any

from farm.backends import mpi_worker
from farm.backends.base import Arrival, Event, Launch, Lost, Notice, Report, Share, Task
from farm.backends.machine import launched_rank
from farm.backends.mpi_world import (
    CHUNK_SECONDS,
    CLOSE,
    HEARTBEAT,
    LAUNCH,
    QUIT,
    SHARE,
    TASKS,
    abort,
    receive,
    world,
)
from farm.basics import stopping
from farm.basics.advice import explained
from farm.basics.errors import InputError, RunError

_SILENCE = 120.0  # seconds, after which a busy rank is taken for lost
_DELIVERY = 0.5  # that a long message is waited for; it then goes while we probe

_in_flight: list[Any] = []
_unanswered: set[int] = set()  # ranks that never confirmed the end of a farm
_farm_numbers = itertools.count()
_open_farms: dict[int, "Mpi"] = {}
_has_joined = False


def _send(message: object, rank: int) -> None:
    """A message that the library refuses is lost, and its rank's silence then tells."""
    from mpi4py import MPI

    with contextlib.suppress(MPI.Exception):
        request = world().isend(message, rank)
        deadline = time.monotonic() + _DELIVERY
        while not request.Test():
            if time.monotonic() > deadline:
                _in_flight[:] = [earlier for earlier in _in_flight if not earlier.Test()]
                _in_flight.append(request)
                return
            time.sleep(1e-4)


@functools.cache
def join() -> None:
    """Return on rank 0. The other ranks work until it exits or finalises MPI, and then exit."""
    global _has_joined
    try:
        ranks = world()
    except InputError:
        if launched_rank():  # one message is enough
            time.sleep(2)
            sys.exit(InputError.exit_status)
        raise
    if ranks.rank == 0:
        from ase import parallel
        from mpi4py import MPI

        _has_joined = True
        atexit.register(_dismiss)
        # MPI_Finalize begins by deleting these attributes, so a script that calls it gets here too.
        MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _dismiss()), True)
        # ASE would take mpi4py as a sign that all ranks read files and optimise together.
        vars(parallel.world)["comm"] = parallel.DummyMPI()
        return
    try:
        with stopping.on_signals():  # stopping is rank 0's business
            mpi_worker.work()
    except BaseException:
        traceback.print_exc()
        abort(RunError.exit_status)
    sys.exit(0)


def _dismiss(status: int = RunError.exit_status) -> None:
    """`status` is the exit status if some ranks are lost, since finalising would wait for them."""
    global _has_joined
    if not _has_joined:
        return
    _has_joined = False
    for farm in [*_open_farms.values()]:
        farm.close()
    if _unanswered:
        abort(status)
    for rank in range(1, world().size):
        _send((QUIT, None), rank)


def leave(status: int | None) -> None:
    """End MPI in good order, before a run exits with this status or, with None, is requeued.

    Ranks that SLURM kills instead leave shared memory behind, on which the requeued job can hang.
    """
    if _has_joined and not _unanswered:
        from mpi4py import MPI

        _dismiss(status or 0)
        MPI.Finalize()
    elif status is not None:  # lost ranks call for an abort, which must follow our last message
        atexit.register(_dismiss, status)


class Mpi:
    chunk_seconds = CHUNK_SECONDS
    patience = _SILENCE
    expected: int | None

    def __init__(self, launch: Launch, workers: int | None) -> None:
        if not _has_joined:
            raise InputError("MPI has been finalised, so its workers are gone")
        available = world().size - 1
        self.expected = workers or available
        if not 0 < self.expected <= available:
            raise InputError(
                f"{workers or 1} MPI workers need {(workers or 1) + 1} ranks, since rank 0 "
                f"coordinates, but there are {available + 1}: "
                f"mpirun -n {(workers or 1) + 1} pesfarm ..."
            )
        self._ranks = range(1, self.expected + 1)
        self._heard: dict[int, float] = {}  # from the busy ranks
        self._arrivals: dict[int, Arrival] = {}
        self._silent: set[int] = set()
        self._next_check = 0.0
        self._number = next(_farm_numbers)
        self._inbox = deque[Any]()
        _open_farms[self._number] = self
        for rank in self._ranks:
            _send((LAUNCH, self._number, launch), rank)

    def _next_message(self, seconds: float) -> Any:
        """This farm's, or None. Those of other farms go to their own inboxes."""
        deadline = time.monotonic() + seconds
        while not self._inbox and (received := receive(deadline - time.monotonic())) is not None:
            if farm := _open_farms.get(received[0]):
                farm._inbox.append(received[1])
        return self._inbox.popleft() if self._inbox else None

    def send(self, worker: int, tasks: list[Task], timeout: float) -> None:
        _send((TASKS, self._number, tasks, timeout), worker)
        self._heard[worker] = time.monotonic()

    def assign(self, worker: int, share: Share) -> None:
        _send((SHARE, self._number, share), worker)

    def send_walkers(self, worker: int, launch: Launch, packed: bytes, timeout: float) -> None:
        _send((TASKS, self._number, [packed], timeout, launch), worker)
        self._heard[worker] = time.monotonic()

    def poll(self, seconds: float, demand: int) -> list[Event]:
        events: list[Event] = []
        while (message := self._next_message(0 if events else seconds)) is not None:
            events += self._take(message)
        if (now := time.monotonic()) > self._next_check:
            # While we did other work, a long message may have waited for us.
            if now > self._next_check + _SILENCE / 2:
                self._heard = dict.fromkeys(self._heard, now)
            self._next_check = now + HEARTBEAT
            for rank in [rank for rank, heard in self._heard.items() if now - heard > _SILENCE]:
                del self._heard[rank]
                self._silent.add(rank)
                text = f"MPI ranks on {self._arrivals[rank].host} fell silent, and were left out."
                events += [Notice(explained("workers-lost", text)), Lost(rank)]
        return events

    def _take(self, message: Any) -> list[Event]:
        rank = message[0]
        if isinstance(message, Arrival):
            self._arrivals[rank] = message
            return [message]
        report = Report(*message)
        if rank in self._silent:  # its tasks have gone elsewhere
            if not report.idle:
                return []
            self._silent.remove(rank)
            return [self._arrivals[rank]]
        self._heard[rank] = time.monotonic()
        if report.idle:
            del self._heard[rank]
        return [report]

    def close(self) -> None:
        if self._number not in _open_farms:
            return
        _unanswered.update(self._ranks)
        for rank in {*self._ranks} - self._silent:  # MPICH can crash on a broken connection
            _send((CLOSE, self._number), rank)
        while _unanswered - self._silent and (message := self._next_message(20)) is not None:
            if isinstance(message, int):
                _unanswered.discard(message)
        del _open_farms[self._number]
