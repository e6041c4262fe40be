"""One writer's log, and the index file beside it that lets readers skip the scan."""

import array
import contextlib
import os
import secrets
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from farm.basics.advice import explained
from farm.basics.files import write_all
from farm.cache import records

Entries = NDArray[np.uint64]  # (results, 2): the start of each key, and its record's offset

_SEGMENT = 16384  # results that a reader scans at most, after a kill
_SYNC_SECONDS = 5.0


def prefix(key: bytes) -> int:
    return int.from_bytes(key[:8], "little")


def logs_in(folder: Path) -> list[Path]:
    """Oldest first."""
    return sorted(folder.glob("results-*.log"))


def unreadable(path: Path, error: OSError) -> str:
    return explained(
        "damaged-files",
        f"The cache's log {path} cannot be read ({error.strerror}), so its results are left out.",
    )


class Writer:
    def __init__(self, folder: Path) -> None:
        stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S%f")
        self.path = folder / f"results-{stamp}-{secrets.token_hex(6)}.log"
        self._log = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        self._end = 0
        self._indexed = len(records.HEADER)
        self._contexts: set[bytes] = set()
        self._unindexed = array.array("Q")
        self._synced = time.monotonic()
        self._synced_end = 0

    def append(self, context: records.Calculation, body: bytes) -> int:
        """Hand a result to the operating system at once. Returns its offset."""
        lead = b"" if self._end else records.HEADER
        if context.digest not in self._contexts:
            lead += records.framed(records.encode_context(context))
        data = lead + records.framed(body)
        try:
            write_all(self._log, data)
        except OSError as error:
            os.lseek(self._log, self._end, os.SEEK_SET)
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        offset = self._end + len(lead)
        self._end += len(data)
        self._contexts.add(context.digest)
        self._unindexed.extend((prefix(records.key_of(body)), offset))
        if len(self._unindexed) >= 2 * _SEGMENT:
            self._write_index()
        return offset

    def sync_if_due(self) -> None:
        """Bound what a crash of the whole node can lose."""
        if self._end > self._synced_end and time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._log)
            self._synced = time.monotonic()
            self._synced_end = self._end

    def close(self) -> None:
        try:
            self._write_index()
            os.fsync(self._log)
        finally:
            os.close(self._log)

    def _write_index(self) -> None:
        # A segment names the part of the log that it covers, so a missing one is noticed.
        segment = np.array([self._indexed, self._end, *self._unindexed], dtype="<u8")
        self._indexed = self._end
        self._unindexed = array.array("Q")
        with contextlib.suppress(OSError), self.path.with_suffix(".idx").open("ab") as file:
            file.write(records.framed(segment.tobytes()))


class Reader:
    """Follows a log, which may still be growing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.error: OSError | None = None  # why it could not be read last time
        self._end = len(records.HEADER)
        self._size = -1

    def news(self) -> Entries:
        """The results that have appeared since the last call. After an error, none as yet."""
        before = (self._end, self._size)
        self.error = None
        try:
            return self._read_news()
        except OSError as error:
            self._end, self._size = before
            self.error = error
            return np.empty((0, 2), dtype=np.uint64)

    def _read_news(self) -> Entries:
        parts = [np.empty((0, 2), dtype=np.uint64)]
        with contextlib.suppress(FileNotFoundError), records.open_log(self.path) as file:
            size = os.fstat(file.fileno()).st_size
            if self._size < 0:
                parts += self._read_index()
            if size != self._size:
                self._size = size
                scanned = array.array("Q")
                for offset, self._end, body in records.scan(file, self._end):  # noqa: B020
                    if body.startswith(records.RESULT):
                        scanned.extend((prefix(records.key_of(body)), offset))
                parts.append(np.array(scanned, dtype=np.uint64).reshape(-1, 2))
        return np.concatenate(parts)

    def _read_index(self) -> list[Entries]:
        parts = []
        with contextlib.suppress(OSError), self.path.with_suffix(".idx").open("rb") as file:
            for _, _, body in records.scan(file, 0):
                numbers = np.frombuffer(body, dtype="<u8")
                if numbers[0] != self._end:
                    break
                self._end = int(numbers[1])
                parts.append(numbers[2:].reshape(-1, 2))
        return parts
