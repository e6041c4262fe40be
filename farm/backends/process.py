"""The supervisor of one worker's engine processes, on every backend."""

import contextlib
import fcntl
import math
import os
import selectors
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from farm.backends.base import Identity, Launch, Outcome, Share, Task
from farm.backends.forks import Forked, ForkServer
from farm.backends.machine import environment_for_engines, gpu_variables
from farm.backends.ranks import launcher_environment
from farm.basics.errors import InputError
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import duration_text
from farm.child import guard, wire
from farm.child.calculator import Traits

_START_SECONDS = 600.0  # imports from a busy network file system are slow
_OUTPUT_BYTES = 4000


def _environment(launch: Launch, scratch: str) -> dict[str, str]:
    environment = environment_for_engines(launch.threads) | launcher_environment(launch)
    if not launch.ranks or launch.ranks.nodes == 1:  # MPI keeps its sockets off a shared disk
        environment |= dict.fromkeys(("TMPDIR", "PSI_SCRATCH", "PYSCF_TMPDIR"), scratch)
    return environment | gpu_variables(launch.share.gpus)


class _Child:
    """A running engine process, with its guard, its channel and its output."""

    def __init__(self, launch: Launch, forks: ForkServer | None) -> None:
        self.engine_pid = 0
        with contextlib.ExitStack() as undo:
            if launch.scratch:
                Path(launch.scratch).mkdir(parents=True, exist_ok=True)
            self.scratch = tempfile.mkdtemp(prefix="pesfarm-", dir=launch.scratch)
            undo.callback(shutil.rmtree, self.scratch, ignore_errors=True)
            self.output = undo.enter_context(tempfile.TemporaryFile(dir=self.scratch))
            fcntl.fcntl(self.output, fcntl.F_SETFL, os.O_APPEND)  # the engine truncates it
            self.channel, theirs = socket.socketpair()
            undo.callback(self.channel.close)
            # A frozen engine must not be able to block the worker.
            self.channel.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", 20, 0))
            with theirs:
                self.guard = self._start(launch, theirs.fileno(), forks)
            undo.pop_all()

    def _start(
        self, launch: Launch, channel: int, forks: ForkServer | None
    ) -> "subprocess.Popen[bytes] | Forked":
        scratch = self.scratch
        cores = launch.share.cores
        environment = _environment(launch, scratch)
        forked = forks and forks.fork(channel, self.output.fileno(), scratch, cores, environment)
        if forked:
            return forked
        python = launch.program.python or sys.executable
        return subprocess.Popen(
            [python, "-u", guard.__file__, str(channel), scratch, *map(str, cores)],
            stdin=subprocess.PIPE,
            stdout=self.output,
            stderr=self.output,
            bufsize=0,
            cwd=scratch,
            env=environment,
            pass_fds=[channel],
            start_new_session=True,
        )

    def send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # a dead engine shows as the end of its channel
            self.channel.sendall(wire.pack(message))

    def cut_lifeline(self) -> None:
        assert self.guard.stdin is not None
        with contextlib.suppress(OSError, ValueError), self.guard.stdin as lifeline:
            lifeline.write(b"x")

    def end(self) -> tuple[int, str]:
        """Kill the engine and all that it started. Returns its exit status and last output."""
        self.cut_lifeline()
        try:
            status = self.guard.wait(10)
        except subprocess.TimeoutExpired:
            self.guard.kill()
            status = -signal.SIGKILL
        if status < 0 and (group := self.engine_pid or self.guard.pid):
            with contextlib.suppress(OSError):  # the guard was killed before it could clean up
                os.killpg(group, signal.SIGKILL)
        size = os.fstat(self.output.fileno()).st_size
        tail = os.pread(self.output.fileno(), _OUTPUT_BYTES, max(0, size - _OUTPUT_BYTES))
        self.output.close()
        self.channel.close()
        shutil.rmtree(self.scratch, ignore_errors=True)
        return status, tail.decode(errors="replace").replace("\0", "").strip()


class EngineProcess:
    """Runs chunks without blocking. The process starts on demand, and anew after any failure."""

    def __init__(
        self,
        launch: Launch,
        selector: selectors.BaseSelector | None = None,
        forks: ForkServer | None = None,
    ) -> None:
        self.launch = launch
        self._forks = forks
        self.identity: Identity | None = None  # known once the process is ready
        self.traits: list[Traits] = []  # for each of the launch's molecules
        self.busy = False
        self.deadline = 0.0
        self._selector = selector or selectors.PollSelector()
        self._child: _Child | None = None
        self._number = 0  # of that child's program
        self._resting: dict[int, tuple[_Child, Identity]] = {}  # the other programs' processes
        self._buffer = bytearray()
        self._tasks: list[Task] = []
        self._left = 0
        self._timeout = self._since = 0.0
        self._cannot_spawn = ""

    def assign(self, share: Share) -> None:
        if share != self.launch.share:
            self.launch = self.launch._replace(share=share)
            self._end_children()

    def _turn_to(self, number: int) -> None:
        if self._child and self.identity:
            self._selector.unregister(self._child.channel)
            self._resting[self._number] = self._child, self.identity
        self._child, self.identity = self._resting.pop(number, (None, None))
        self._number = number
        if self._child:
            self._selector.register(self._child.channel, selectors.EVENT_READ, self)

    def begin(self, tasks: list[Task], timeout: float) -> None:
        if tasks and not isinstance(tasks[0], bytes) and tasks[0][4] != self._number:
            self._turn_to(tasks[0][4])
        launch = self.launch.of_program(self._number)
        self._tasks = tasks
        self._left = len(tasks)
        self._timeout = timeout
        self.busy = True
        if self._child and self._child.guard.poll() is None:
            self._send_tasks()
            return
        self._end_child()
        try:
            self._child = _Child(launch, None if launch.program.python else self._forks)
        except (OSError, InputError) as error:
            self._cannot_spawn = f"its process could not be made: {error}"
            self.deadline = 0.0
            return
        self._selector.register(self._child.channel, selectors.EVENT_READ, self)
        self._set_deadline(max(timeout, _START_SECONDS) if timeout < math.inf else 3600.0)
        program = launch.program
        molecules = [tuple(molecule) for molecule in self.launch.molecules]
        options = program.options | program.setup
        self._child.send(
            (program.calculator, options, list(program.paths), self.launch.threads, molecules)
        )

    def collect(self) -> list[Outcome]:
        """Whatever has finished. Call it when the channel is readable or the deadline is past."""
        if self._child is None:
            return self._give_up(self._cannot_spawn)
        try:
            data = self._child.channel.recv(2**17, socket.MSG_DONTWAIT)
        except BlockingIOError:
            if time.monotonic() < self.deadline:
                return []
            allowed = duration_text(self.deadline - self._since)
            return self._give_up(f"it timed out after {allowed} (farm.timeout)")
        except OSError:
            data = b""
        if not data:
            return self._give_up(None)
        self._buffer += data
        outcomes: list[Outcome] = []
        for message in wire.take(self._buffer):
            if message[0] == wire.RESULT:
                outcomes.append(message)
                self._left -= 1
                self._set_deadline(self._timeout)
            elif message[0] == wire.UNFINISHED:
                self._left = 0
            elif message[0] in (wire.FAILED, wire.BAD_JOB):
                return outcomes + self._give_up(message[1], message[0])
            elif mismatch := self._ready(*message[1:]):
                return self._give_up(mismatch)
            self.busy = self._left > 0
        return outcomes

    def run(self, tasks: list[Task], timeout: float) -> Iterator[list[Outcome]]:
        """Run a chunk, and yield what has finished at least four times a second."""
        self.begin(tasks, timeout)
        while self.busy:
            self._selector.select(min(0.25, self.deadline - time.monotonic()))
            yield self.collect()

    def interrupt(self) -> None:
        """Begin to close, so that many processes can end at the same time."""
        if self._child:
            self._child.cut_lifeline()

    def close(self) -> None:
        self.busy = False
        self._end_children()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _set_deadline(self, seconds: float) -> None:
        self._since = time.monotonic()
        self.deadline = self._since + seconds

    def _send_tasks(self) -> None:
        assert self._child is not None
        self._child.send(self._tasks)
        self._set_deadline(self._timeout)

    def _ready(
        self, pid: int, version: str, content: str, files: Any, traits: list[Any]
    ) -> str | None:
        assert self._child is not None
        self._child.engine_pid = pid
        found = Identity(version, content, files)
        expected = self.launch.of_program(self._number).expected or found
        if version != expected.version:
            return f"it runs {version}, but the run began with {expected.version}"
        if content != expected.content:
            return "its files differ from those that the run began with"
        self.identity = expected
        self.traits = [Traits(*fields) for fields in traits]
        self._send_tasks()
        return None

    def _end_children(self) -> None:
        self._end_child()
        while self._resting:
            self._resting.popitem()[1][0].end()

    def _end_child(self) -> tuple[int, str]:
        child = self._child
        self._child = None
        self.identity = None
        self._buffer.clear()
        if child is None:
            return 0, ""
        self._selector.unregister(child.channel)
        return child.end()

    def _give_up(self, cause: str | None, kind: int = wire.FAILED) -> list[Outcome]:
        kind = kind if self.identity else wire.CANNOT_START
        was_busy = self.busy
        self.busy = False
        status, output = self._end_child()
        message = cause or _exit_text(status)
        return [(kind, message, output, time.monotonic() - self._since)] if was_busy else []


def _exit_text(status: int) -> str:
    number = -status if status < 0 else status - 128
    if number not in set(signal.Signals):
        return f"its process exited with status {status}"
    hint = ", as happens when memory runs out" if number == signal.SIGKILL else ""
    return f"its process was ended by {signal.Signals(number).name}{hint}"


def probe(launch: Launch) -> tuple[Identity, dict[Molecule, Traits]]:
    """Start the engine once, so that a wrong basis or a missing program is refused at once."""
    with EngineProcess(launch) as process:
        for outcomes in process.run([], _START_SECONDS):
            for _, message, output, _ in outcomes:
                raise InputError(f"engine: {message}\n{output}".strip())
        assert process.identity is not None
        return process.identity, dict(zip(launch.molecules, process.traits, strict=True))
