"""Starting many engine processes on this machine by forking, which spares each its imports."""

import contextlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence

from farm.child import guard


class Forked:
    """A guard that is the fork server's child and not ours, with what we need of a `Popen`."""

    def __init__(self, lifeline: int, news: int) -> None:
        self.stdin = os.fdopen(lifeline, "wb", 0)
        self._news = os.fdopen(news, "rb", 0)
        self._heard = b""  # its process number, and in the end its exit status

    @property
    def pid(self) -> int:
        """Zero if it never started."""
        return int(self._heard.partition(b" ")[0] or 0)

    def wait(self, timeout: float) -> int:
        while not self._news.closed:
            (waiting := select.poll()).register(self._news, select.POLLIN)
            if not waiting.poll(1000 * timeout):
                raise subprocess.TimeoutExpired("the guard", timeout)
            self._heard += (data := self._news.read(64))
            if not data:
                self._news.close()
        return int(self._heard.partition(b" ")[2] or -signal.SIGKILL)

    def poll(self) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)
        return None

    def kill(self) -> None:
        if self.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)


class ForkServer:
    """`environment` is what all the engines share, including the thread counts of libraries."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._requests.settimeout(60)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-u", guard.__file__, guard.FORK_SERVER],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,
            )

    def fork(
        self,
        channel: int,
        output: int,
        scratch: str,
        cores: Sequence[int],
        environment: dict[str, str],
    ) -> Forked | None:
        """None if the server is gone, so that the guard must be started in the usual way."""
        changes = dict(environment.items() - self._environment.items())
        (their_lifeline, lifeline), (news, their_news) = os.pipe(), os.pipe()
        forked = Forked(lifeline, news)
        request = json.dumps([scratch, cores, changes]).encode()
        try:
            socket.send_fds(
                self._requests, [request], [channel, their_lifeline, output, their_news]
            )
        except OSError:
            self._requests.close()
            return None
        finally:
            os.close(their_lifeline)
            os.close(their_news)
        return forked

    def close(self) -> None:
        self._requests.close()
        self._process.kill()
        self._process.wait()
