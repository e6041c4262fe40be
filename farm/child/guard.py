"""The start of an engine process: `python guard.py SOCKET SCRATCH [CORE...]`.

It forks at once. The parent stays as a guard: when its standard input closes, as it does however
the worker dies, it kills the engine with all that the engine started and removes the scratch
folder. That works even while the engine is stuck in compiled code.
"""

from __future__ import annotations

import contextlib
import glob
import importlib.util
import os
import shutil
import signal
import sys
import threading
import time
from typing import NoReturn

FORK_SERVER = "--fork-server"  # in the place of the arguments, for a process that forks guards
_LAUNCHER_SECONDS = 3.0  # that an MPI launcher gets to end its ranks
_OUTSIDE = ".remove-at-exit-"
# SLURM signals every process of a step. Stopping is the coordinator's business.
_DISREGARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


def _kill_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if os.environ.get("PESFARM_LAUNCHER"):  # if it is killed, its ranks on other nodes live on
            os.killpg(leader, signal.SIGTERM)
            deadline = time.monotonic() + _LAUNCHER_SECONDS
            while time.monotonic() < deadline:
                time.sleep(0.02)
                os.killpg(leader, 0)
        os.killpg(leader, signal.SIGKILL)


def remove_at_exit(path: str) -> None:
    """For a file outside the scratch folder, which is the engine's working folder."""
    os.symlink(path, _OUTSIDE + os.path.basename(path))


def _guard(engine: int, scratch: str) -> int:
    def watch() -> None:
        os.read(0, 1)
        with contextlib.suppress(ProcessLookupError):
            os.kill(engine, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    status = os.waitpid(engine, 0)[1]
    _kill_group(engine)
    for note in glob.glob(os.path.join(glob.escape(scratch), _OUTSIDE + "*")):
        with contextlib.suppress(OSError):
            os.unlink(os.readlink(note))
    shutil.rmtree(scratch, ignore_errors=True)
    return 128 + os.WTERMSIG(status) if os.WIFSIGNALED(status) else os.WEXITSTATUS(status)


def _import_farm() -> None:
    """Make `farm` importable without exposing the packages beside it to a foreign interpreter."""
    package = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    spec = importlib.util.spec_from_file_location("farm", os.path.join(package, "__init__.py"))
    assert spec is not None and spec.loader is not None
    sys.modules["farm"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["farm"])


def _die_with_guard() -> None:
    if sys.platform == "linux":
        import ctypes

        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


def _disregard_signals() -> None:
    """With a handler that does nothing, since an ignored signal stays ignored in every child."""

    def restore() -> None:
        for number in _DISREGARDED:
            if signal.getsignal(number) is disregard:
                signal.signal(number, signal.SIG_DFL)

    def disregard(number: int, frame: object) -> None:
        pass

    for number in _DISREGARDED:
        signal.signal(number, disregard)
        signal.siginterrupt(number, False)  # compiled code need not expect EINTR
    os.register_at_fork(after_in_child=restore)


def _leave_own_folder() -> None:
    here = os.path.dirname(os.path.realpath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != here]


def start(channel: int, scratch: str, cores: list[int], news: int | None = None) -> NoReturn:
    """Become a guard, with an engine under it. Its exit status is also written to `news`."""
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    engine = os.fork()
    with contextlib.suppress(OSError):  # both sides do this, so neither has to wait
        os.setpgid(engine, engine)
    if engine:
        os.close(channel)
        status = _guard(engine, scratch)
        if news is not None:
            with contextlib.suppress(OSError):
                os.write(news, b" %d" % status)
        os._exit(status)
    if news is not None:
        os.close(news)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.set_inheritable(channel, False)
    _die_with_guard()
    _disregard_signals()
    if "farm" not in sys.modules:
        _import_farm()
    from farm.child.serve import serve

    serve(channel)
    os._exit(0)


def main() -> None:
    for number in _DISREGARDED:
        signal.signal(number, signal.SIG_IGN)
    _leave_own_folder()
    if sys.argv[1] != FORK_SERVER:
        start(int(sys.argv[1]), sys.argv[2], [*map(int, sys.argv[3:])])
    _import_farm()
    from farm.child.fork_server import serve_forks

    serve_forks(start)


if __name__ == "__main__":
    main()
