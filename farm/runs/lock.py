"""One live run in a folder, without file locks, which network file systems get wrong.

A run owns the folder by creating `.lock.N` exclusively, one above the highest N whose owner is
dead. On the owner's host its process is looked up. From elsewhere its heartbeat is watched.
Numbers start again once a run has ended, so a run knows its own file by a random token in it.
"""

import contextlib
import json
import os
import secrets
import socket
import threading
import time
from pathlib import Path
from typing import Any, Self

import psutil

from farm.basics import stopping
from farm.basics.errors import InputError, RunError

_BEAT = 3.0  # seconds
_SILENCE = 20.0
_LONG_DEAD = 900.0  # allows for clocks that differ between nodes


def _generations(folder: Path) -> list[int]:
    numbers = (path.suffix[1:] for path in folder.glob(".lock.*"))
    return sorted(int(number) for number in numbers if number.isdecimal())


def _place() -> list[str]:
    """Two processes in the same place see the same process ids."""
    place = [socket.gethostname()]
    with contextlib.suppress(OSError):
        place.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        place.append(os.readlink("/proc/self/ns/pid"))
    return place


def _birth(pid: int) -> float | None:
    """When a live process started, counted from boot so that setting the clock does not matter."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return process.create_time() - psutil.boot_time()
    return None


def _slurm() -> tuple[str | None, int]:
    return os.environ.get("SLURM_JOB_ID"), int(os.environ.get("SLURM_RESTART_COUNT") or 0)


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text()))
    except (OSError, ValueError):
        return {}


def _is_alive(path: Path, patient: bool) -> bool:
    owner = _read(path)
    if owner.get("place") == _place():
        birth = _birth(owner["pid"])
        return birth is not None and abs(birth - owner["birth"]) < 2
    job, restarts = _slurm()
    their_job, their_restarts = owner.get("slurm", (None, 0))
    if job and job == their_job and restarts > their_restarts:
        return False
    try:
        age = time.time() - path.stat().st_mtime
    except FileNotFoundError:
        return False
    if not patient or age > _LONG_DEAD:
        return age < 6 * _SILENCE
    deadline = time.monotonic() + (_SILENCE if owner else 1)  # empty: killed while creating it
    while time.monotonic() < deadline and path.exists():
        stopping.check()
        time.sleep(0.2)
        if _read(path) not in (owner, {}):
            return True
    return False


def is_held(folder: Path) -> bool:
    """A quick look, which changes nothing."""
    return any(_is_alive(folder / f".lock.{n}", False) for n in _generations(folder)[-1:])


class Lock:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        known = _generations(folder)
        self._number = known[-1] + 1 if known else 0
        self._path = folder / f".lock.{self._number}"
        if known and _is_alive(folder / f".lock.{known[-1]}", True):
            raise self._refusal(known[-1])
        try:
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            raise self._refusal(self._number) from None
        pid = os.getpid()
        self._owner = {"place": _place(), "pid": pid, "birth": _birth(pid), "slurm": _slurm()}
        self._owner["token"] = self._token = secrets.token_hex(16)
        self._write(0)
        for number in known:
            (folder / f".lock.{number}").unlink(missing_ok=True)
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def check(self) -> None:
        """Raise if this process was frozen for so long that another run took over."""
        if _generations(self.folder)[-1:] != [self._number] or not self._holds_our_token():
            raise RunError(f"another run has taken over {self.folder}, or it has been removed")

    def _holds_our_token(self) -> bool:
        try:
            return self._token.encode() in self._path.read_bytes()
        except FileNotFoundError:
            return False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError):
            os.close(self._file)
            if self._holds_our_token():
                self._path.unlink()

    def _refusal(self, number: int) -> InputError:
        owner = _read(self.folder / f".lock.{number}")
        who = f" (process {owner['pid']} on {owner['place'][0]})" if owner else ""
        return InputError(f"another run is using {self.folder}{who}; wait, or choose another --out")

    def _write(self, beat: int) -> None:
        os.pwrite(self._file, json.dumps(self._owner | {"beat": beat}).encode(), 0)
        os.fsync(self._file)

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(_BEAT):
            with contextlib.suppress(OSError):
                self._write(beat := beat + 1)
