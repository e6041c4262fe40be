"""The `mpi` backend. Rank 0 coordinates, and every other rank supervises an engine process.

Several farms may be open at once. Each has its own engine process on every rank, and its number
is in each of its messages. A blocking receive would spin, so both sides probe and sleep.
"""

import atexit
import functools
import itertools
import os
import selectors
import socket
import sys
import time
import traceback
from collections import deque
from typing import Any

from farm.backends.base import Arrival, Event, Launch, Outcome, Report, Task
from farm.backends.machine import launched_rank, launched_tasks
from farm.backends.process import EngineProcess
from farm.basics import stopping
from farm.basics.errors import InputError, RunError

_LAUNCH, _TASKS, _CLOSE, _QUIT = range(4)
_HEARTBEAT = 5.0  # seconds between a busy rank's signs of life
_SILENCE = 120.0  # after which it is taken for dead; srun lets the others run on
_LONGEST_NAP = 0.004


@functools.cache
def _world() -> Any:
    if "OMPI_COMM_WORLD_SIZE" in os.environ and "MPI4PY_LIBMPI" not in os.environ:
        os.environ.setdefault("MPI4PY_MPIABI", "openmpi")  # even if an MPICH wheel is installed
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"cannot load an MPI library; load your MPI module ({error})") from None
    if launched_tasks() > 1 and MPI.COMM_WORLD.size != launched_tasks():
        raise InputError(
            f"the launcher started {launched_tasks()} tasks, but MPI sees a world of "
            f"{MPI.COMM_WORLD.size}, so each would run the whole job. Use the mpirun of the "
            "library that mpi4py loads, or the right srun --mpi=... (see srun --mpi=list)"
        )
    return MPI.COMM_WORLD


def _receive(seconds: float) -> Any:
    """The next message, or None. Naps grow with the wait, so they add a few percent at most."""
    world, start = _world(), time.monotonic()
    # The first probe may only make the library notice a message that the second one finds.
    while (message := world.improbe() or world.improbe()) is None:
        waited = time.monotonic() - start
        if waited >= seconds:
            return None
        time.sleep(min(waited / 16, _LONGEST_NAP))
    return message.recv()


def _send(message: object, rank: int) -> None:
    request = _world().isend(message, rank)
    deadline = time.monotonic() + _SILENCE
    while not request.Test():  # a long message waits for its receiver
        if time.monotonic() > deadline and rank:
            raise RunError(f"MPI rank {rank} no longer answers; run the job again to resume")
        time.sleep(1e-4)


@functools.cache
def join() -> None:
    """Return on rank 0. The other ranks work until rank 0 exits, and then exit too."""
    try:
        world = _world()
    except InputError:
        if launched_rank():  # one message is enough
            time.sleep(2)
            sys.exit(InputError.exit_status)
        raise
    if world.rank == 0:
        atexit.register(_dismiss)
        from ase import parallel

        # ASE would take mpi4py as a sign that all ranks read files and optimise together.
        vars(parallel.world)["comm"] = parallel.DummyMPI()
        return
    try:
        with stopping.on_signals():  # stopping is rank 0's business
            _work()
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        world.Abort(RunError.exit_status)
    sys.exit(0)


_unanswered: set[int] = set()  # ranks that never confirmed the end of a farm


def _dismiss() -> None:
    for farm in [*_open_farms.values()]:
        farm.close()
    if _unanswered:  # finalising would wait for them for ever
        sys.stdout.flush()
        _world().Abort(RunError.exit_status)
    for rank in range(1, _world().size):
        _send((_QUIT, None), rank)


class _Engine:
    """One farm's engine process on a worker's rank, and what rank 0 has yet to hear of it."""

    def __init__(self, launch: Launch, selector: selectors.BaseSelector) -> None:
        self.process = EngineProcess(launch, selector)
        self._unsent: list[Outcome] = []
        self._reported = 0.0

    def begin(self, tasks: list[Task], timeout: float) -> None:
        self.process.begin(tasks, timeout)
        self._reported = time.monotonic()

    def report(self) -> tuple[list[Outcome], bool] | None:
        """The outcomes and whether it is idle, when those or a sign of life are due."""
        was_busy = self.process.busy
        self._unsent += self.process.collect()
        quiet = time.monotonic() - self._reported
        is_due = quiet > (2 * Mpi.chunk_seconds if self._unsent else _HEARTBEAT)
        if not was_busy or (self.process.busy and not is_due):
            return None
        outcomes, self._unsent, self._reported = self._unsent, [], time.monotonic()
        return outcomes, not self.process.busy


def _work() -> None:
    """A rank never waits for rank 0 to receive, since that may be sending it another's tasks."""
    world, selector, engines = _world(), selectors.PollSelector(), dict[int, _Engine]()
    rank, in_flight = world.rank, deque[Any]()

    def post(farm: int, message: object) -> None:
        in_flight.append(world.isend((farm, message), 0))
        while in_flight and in_flight[0].Test():
            in_flight.popleft()

    while True:
        if is_busy := any(engine.process.busy for engine in engines.values()):
            wait = 0.25 if len(engines) == 1 and not in_flight else _LONGEST_NAP
            ready = [key.data for key, _ in selector.select(wait)]
            for farm, engine in engines.items():
                if (engine.process.busy or engine.process in ready) and (news := engine.report()):
                    post(farm, (rank, *news))
        if (message := _receive(0 if is_busy else float("inf"))) is None:
            continue
        kind, farm, *arguments = message
        if kind == _TASKS:
            engines[farm].begin(*arguments)
        elif kind == _LAUNCH:
            engines[farm] = _Engine(arguments[0], selector)
            post(farm, Arrival(rank, socket.gethostname()))
        elif kind == _CLOSE:
            engines.pop(farm).process.close()
            post(farm, rank)
        else:
            for engine in engines.values():
                engine.process.close()
            return


_farm_numbers = itertools.count()
_open_farms: dict[int, "Mpi"] = {}


class Mpi:
    chunk_seconds = 0.02
    patience = _SILENCE

    def __init__(self, launch: Launch, workers: int | None) -> None:
        available = _world().size - 1
        if not 0 < (workers or available) <= available:
            raise InputError(
                f"{workers or 1} MPI workers need {(workers or 1) + 1} ranks, since rank 0 "
                f"coordinates, but there are {available + 1}: "
                f"mpirun -n {(workers or 1) + 1} pesfarm ..."
            )
        self._ranks = range(1, (workers or available) + 1)
        self._heard: dict[int, float] = {}  # from the busy ranks
        self._next_check = 0.0
        self._number, self._inbox = next(_farm_numbers), deque[Any]()
        _open_farms[self._number] = self
        for rank in self._ranks:
            _send((_LAUNCH, self._number, launch), rank)

    def _next_message(self, seconds: float) -> Any:
        """This farm's, or None. Those of other farms go to their own inboxes."""
        deadline = time.monotonic() + seconds
        while not self._inbox and (received := _receive(deadline - time.monotonic())) is not None:
            if farm := _open_farms.get(received[0]):
                farm._inbox.append(received[1])
        return self._inbox.popleft() if self._inbox else None

    def send(self, worker: int, tasks: list[Task], timeout: float) -> None:
        _send((_TASKS, self._number, tasks, timeout), worker)
        self._heard[worker] = time.monotonic()

    def poll(self, seconds: float, demand: int) -> list[Event]:
        events: list[Event] = []
        while (message := self._next_message(0 if events else seconds)) is not None:
            events.append(message if isinstance(message, Arrival) else Report(*message))
        now = time.monotonic()
        for event in events:
            if isinstance(event, Report) and isinstance(event.worker, int):
                self._heard[event.worker] = now
                if event.idle:
                    del self._heard[event.worker]
        if now > self._next_check:
            self._next_check = now + _HEARTBEAT
            for rank, heard in self._heard.items():
                if now - heard > _SILENCE:
                    raise RunError(f"MPI rank {rank} has died; run the job again to resume")
        return events

    def close(self) -> None:
        if self._number not in _open_farms:
            return
        _unanswered.update(self._ranks)
        for rank in self._ranks:
            _send((_CLOSE, self._number), rank)
        while _unanswered and (message := self._next_message(20)) is not None:
            if isinstance(message, int):
                _unanswered.discard(message)
        del _open_farms[self._number]
