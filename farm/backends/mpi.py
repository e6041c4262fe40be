"""The `mpi` backend. Rank 0 coordinates, and every other rank supervises one engine process.

A blocking receive would spin, so both sides probe and sleep.
"""

import atexit
import functools
import os
import socket
import sys
import time
import traceback
from typing import Any

from farm import stopping
from farm.backends.base import Event, Joined, Launch, Outcome, Report, Task
from farm.backends.machine import launched_rank, launched_tasks
from farm.backends.process import EngineProcess
from farm.errors import InputError, RunError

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
    if _unanswered:  # finalising would wait for them for ever
        sys.stdout.flush()
        _world().Abort(RunError.exit_status)
    for rank in range(1, _world().size):
        _send((_QUIT,), rank)


def _work() -> None:
    rank = _world().rank
    while (message := _receive(float("inf")))[0] != _QUIT:
        with EngineProcess(message[1]) as process:
            _send(Joined(rank, socket.gethostname()), 0)
            while (message := _receive(float("inf")))[0] == _TASKS:
                _run_chunk(process, rank, *message[1:])
        if message[0] == _QUIT:
            return
        _send(rank, 0)


def _run_chunk(process: EngineProcess, rank: int, tasks: list[Task], timeout: float) -> None:
    unsent: list[Outcome] = []
    last = time.monotonic()
    for outcomes in process.run(tasks, timeout):
        unsent += outcomes
        quiet = time.monotonic() - last
        if not process.busy or quiet > (2 * Mpi.chunk_seconds if unsent else _HEARTBEAT):
            _send((rank, unsent, not process.busy), 0)
            unsent, last = [], time.monotonic()
        if process.busy and not outcomes and _world().iprobe():
            return  # the farm is closing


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
        for rank in self._ranks:
            _send((_LAUNCH, launch), rank)

    def send(self, worker: int, tasks: list[Task], timeout: float) -> None:
        _send((_TASKS, tasks, timeout), worker)
        self._heard[worker] = time.monotonic()

    def poll(self, seconds: float, demand: int) -> list[Event]:
        events: list[Event] = []
        while (message := _receive(0 if events else seconds)) is not None:
            events.append(message if isinstance(message, Joined) else Report(*message))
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
        _unanswered.update(self._ranks)
        for rank in self._ranks:
            _send((_CLOSE,), rank)
        while _unanswered and (message := _receive(20)) is not None:
            if isinstance(message, int):
                _unanswered.discard(message)
