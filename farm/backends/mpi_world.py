"""MPI's world: joining it within a deadline, and receiving without spinning."""

import contextlib
import functools
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

from farm.backends.machine import launched_tasks
from farm.basics.errors import InputError

LAUNCH, SHARE, TASKS, CLOSE, QUIT = range(5)  # what rank 0 sends
CHUNK_SECONDS = 0.02
HEARTBEAT = 5.0  # seconds between a busy rank's signs of life
LONGEST_NAP = 0.004
_JOIN_SECONDS = 300
_FORWARDING = 2.0  # seconds that a launcher is given to pass on the last output
_WATCH = """
import os, select, signal, sys
for number in signal.SIGUSR1, signal.SIGINT:
    signal.signal(number, signal.SIG_IGN)
if not select.select([0], [], [], int(sys.argv[1]))[0]:
    print(sys.argv[2], file=sys.stderr, flush=True)
    os.kill(os.getppid(), signal.SIGKILL)
"""


@contextlib.contextmanager
def _deadline() -> Iterator[None]:
    """MPI_Init lets no Python run, so another process keeps the time."""
    text = os.environ.get("PESFARM_JOIN_SECONDS", "")
    seconds = int(text) if text.isdecimal() else _JOIN_SECONDS
    message = (
        f"pesfarm: error: MPI did not start within {seconds} s on {socket.gethostname()}. Check "
        "that the launcher matches the MPI library, that the nodes reach each other, and that "
        "/dev/shm has no files of a killed job. PESFARM_JOIN_SECONDS allows more time."
    )
    command = [sys.executable, "-I", "-S", "-c", _WATCH, str(seconds), message]
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        yield


@functools.cache
def world() -> Any:
    if "OMPI_COMM_WORLD_SIZE" in os.environ and "MPI4PY_LIBMPI" not in os.environ:
        os.environ.setdefault("MPI4PY_MPIABI", "openmpi")  # even if an MPICH wheel is installed
    try:
        with _deadline():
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


def abort(status: int) -> None:
    """End every rank, after a pause: the launcher drops any output that it has yet to pass on."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(_FORWARDING)
    world().Abort(status)


def receive(seconds: float) -> Any:
    """The next message, or None. Naps grow with the wait, so they add a few percent at most."""
    ranks = world()
    start = time.monotonic()
    # The first probe may only make the library notice a message that the second one finds.
    while (message := ranks.improbe() or ranks.improbe()) is None:
        waited = time.monotonic() - start
        if waited >= seconds:
            return None
        time.sleep(min(waited / 16, LONGEST_NAP))
    return message.recv()
