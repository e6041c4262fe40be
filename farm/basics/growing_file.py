"""Files that a walker appends to, such as trajectories."""

import os
from collections.abc import Callable
from pathlib import Path

from farm.basics.errors import RunError


class GrowingFile:
    """A file that only grows. A resumed run cuts it back to its length at the checkpoint.

    `check_lock` raises if the folder is no longer this run's to write in.
    """

    def __init__(self, path: Path, length: int, check_lock: Callable[[], None]) -> None:
        self.path = path
        self.length = length
        self._check_lock = check_lock
        self._unwritten = bytearray()
        path.parent.mkdir(exist_ok=True)
        with path.open("ab") as file:
            if file.tell() < length:
                raise RunError(
                    f"{path} has been cut short or removed. Restore it, or remove the checkpoint "
                    "beside it to rebuild the run from its cache"
                )
            file.truncate(length)

    def write(self, data: bytes) -> None:
        self._unwritten += data
        self.length += len(data)
        if len(self._unwritten) > 2**18:
            self.flush()

    def flush(self) -> None:
        if self._unwritten:
            self._check_lock()
            with self.path.open("ab") as file:
                file.write(self._unwritten)
                file.flush()
                os.fsync(file.fileno())
            self._unwritten.clear()
