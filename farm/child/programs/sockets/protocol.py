"""The server's side of i-PI's socket protocol, for one client that this process starts."""

from __future__ import annotations

import contextlib
import os
import socket
import struct
import subprocess
import time
from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.child import guard
from farm.child.calculator import Refusal

PREFIX = "/tmp/ipi_"  # where a client looks for a Unix socket
_CP2K_PREFIX = "/tmp/qiskit_"  # where CP2K 2024.1 to 2026.2 looks instead
_HEADER = 12  # bytes
# So that the end of a failed program's output is its own last words.
_FORTRAN = {"GFORTRAN_ERROR_BACKTRACE": "0", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}


class Connection:
    """Starts the program, and waits until it has connected to the socket called `address`."""

    def __init__(self, command: list[str], address: str, timeout: float) -> None:
        path, alias = PREFIX + address, _CP2K_PREFIX + address
        with socket.socket(socket.AF_UNIX) as server:
            guard.remove_at_exit(path)
            guard.remove_at_exit(alias)
            mask = os.umask(0o177)  # so that only the owner can connect
            try:
                server.bind(path)
            finally:
                os.umask(mask)
            os.symlink(path, alias)
            server.listen(1)
            try:
                self._program = subprocess.Popen(command, env={**_FORTRAN, **os.environ})
            except OSError as error:
                raise Refusal(f"cannot start {command[0]}: {error.strerror}") from None
            self._socket = self._accept(server, timeout)
        os.unlink(path)
        os.unlink(alias)
        self._socket.settimeout(0.5)

    def exchange(self, positions: Floats, cell: Floats) -> tuple[float, Floats]:
        """The energy and gradient of one geometry."""
        try:
            self._send_geometry(positions, cell)
            return self._receive_result(len(positions))
        except OSError:
            raise self._ended("during an evaluation") from None

    def close(self) -> None:
        self._socket.close()
        self._program.terminate()
        self._program.wait()

    def _accept(self, server: socket.socket, timeout: float) -> socket.socket:
        server.settimeout(0.05)
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            if self._program.poll() is not None:
                raise self._ended("before it connected")
            with contextlib.suppress(socket.timeout):
                return server.accept()[0]
        raise Refusal(
            f"the program did not connect within {timeout:g} s (engine.start_timeout); is it told "
            "to use the Unix socket {address}?"
        )

    def _send_geometry(self, positions: Floats, cell: Floats) -> None:
        if (status := self._ask(b"STATUS")) == b"NEEDINIT":
            self._send(b"INIT", struct.pack("=ii", 0, 1) + b" ")
            status = self._ask(b"STATUS")
        self._expect(status, b"READY")
        columns = cell.T  # the protocol's matrix has a lattice vector in each column
        header = (
            columns.tobytes() + np.linalg.inv(columns).tobytes() + struct.pack("=i", len(positions))
        )
        self._send(b"POSDATA", header + positions.tobytes())

    def _receive_result(self, expected_atoms: int) -> tuple[float, Floats]:
        self._expect(self._ask(b"STATUS"), b"HAVEDATA")
        self._expect(self._ask(b"GETFORCE"), b"FORCEREADY")
        energy, atoms = struct.unpack("=di", self._receive(12))
        if atoms != expected_atoms:
            raise Refusal(f"the program has {atoms} atoms, but the system has {expected_atoms}")
        forces = np.frombuffer(self._receive(24 * atoms)).reshape(-1, 3)
        extra = struct.unpack("=9di", self._receive(76))[-1]  # the virial, and a text's length
        self._receive(extra)
        return energy, -forces

    def _send(self, header: bytes, body: bytes = b"") -> None:
        unsent = memoryview(header.ljust(_HEADER) + body)
        while unsent:
            unsent = unsent[self._patiently(self._socket.send, unsent) :]

    def _receive(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (part := self._patiently(self._socket.recv, min(size - len(data), 2**20))):
                raise ConnectionError
            data += part
        return bytes(data)

    def _patiently(self, call: Any, argument: Any) -> Any:
        """Wait while the program lives. The worker ends both of us if it takes too long."""
        while True:
            with contextlib.suppress(socket.timeout):
                return call(argument)
            if self._program.poll() is not None:
                raise ConnectionError

    def _ask(self, question: bytes) -> bytes:
        self._send(question)
        return self._receive(_HEADER).strip(b" \0")

    @staticmethod
    def _expect(answer: bytes, expected: bytes) -> None:
        if answer != expected:
            raise Refusal(
                f"the program answered {answer!r} where i-PI's protocol has {expected.decode()}; "
                "does its input have as many atoms as the system?"
            )

    def _ended(self, when: str) -> Refusal:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return Refusal(f"the program exited with status {self._program.wait(2)} {when}")
        return Refusal(f"the program closed its socket {when}")
