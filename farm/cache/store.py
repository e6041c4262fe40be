"""Looking results up and storing them. Memory holds 16 bytes for each; the rest stays on disk."""

import bisect
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from farm.basics.digests import file_digest
from farm.basics.errors import InputError
from farm.cache import records
from farm.cache.logs import Entries, Reader, Writer, logs_in, prefix, unreadable
from farm.cache.records import Calculation, Record

_OFFSET_BITS = 44  # a location is a log's number, then an offset in it
_RECENT = 32768
_OPEN_FILES = 64
_REFRESH_SECONDS = 2.0

log = logging.getLogger("pesfarm")


class _Index:
    """Locations by key prefix: sorted arrays, and a dictionary for the latest."""

    def __init__(self) -> None:
        self._prefixes = self._locations = np.empty(0, dtype=np.uint64)
        self._view = self._prefixes.data  # bisecting this is faster than a call into NumPy
        self._recent: dict[int, tuple[int, ...]] = {}

    def find(self, wanted: int) -> list[int]:
        """In the order in which they were added."""
        view = self._view
        found = []
        at = bisect.bisect_left(view, wanted)
        while at < len(view) and view[at] == wanted:
            found.append(int(self._locations[at]))
            at += 1
        return [*found, *self._recent.get(wanted, ())]

    def add(self, key_prefix: int, location: int) -> None:
        self._recent[key_prefix] = (*self._recent.get(key_prefix, ()), location)
        if len(self._recent) > _RECENT:
            self._settle()

    def add_many(self, entries: Entries) -> None:
        if len(entries) < _RECENT:
            for key_prefix, location in entries.tolist():
                self.add(key_prefix, location)
        else:
            self._settle()
            self._merge(entries)

    def _settle(self) -> None:
        pairs = [(key, place) for key, places in self._recent.items() for place in places]
        self._recent = {}
        self._merge(np.array(pairs, dtype=np.uint64).reshape(-1, 2))

    def _merge(self, entries: Entries) -> None:
        order = np.argsort(entries[:, 0], kind="stable")
        prefixes, locations = entries[order, 0], entries[order, 1]
        if len(self._prefixes):
            at = np.searchsorted(self._prefixes, prefixes, side="right")
            prefixes = np.insert(self._prefixes, at, prefixes)
            locations = np.insert(self._locations, at, locations)
        self._prefixes = prefixes
        self._locations = locations
        self._view = prefixes.data


class Cache:
    """`job_folder` is where to find the files that a user's function read for a result."""

    def __init__(self, folder: Path, job_folder: Path | None = None) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"farm.cache: cannot make {folder}: {error.strerror}") from None
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"farm.cache: cannot write to {folder}")
        self.folder = folder
        self._job_folder = job_folder or Path.cwd()
        self.warnings: list[str] = []
        self._index = _Index()
        self._paths: list[Path] = []
        self._readers: dict[Path, tuple[int, Reader]] = {}
        self._files: dict[int, BinaryIO] = {}
        self._writer: Writer | None = None
        self._own = -1
        self._next_refresh = 0.0
        self.maintain()

    def get(self, key: bytes, gradient: bool) -> Record | None:
        """The oldest sound result, so that every reader is given the same one."""
        for record in self.candidates(key):
            if (record.gradient or not gradient) and self._is_current(record):
                return record
        return None

    def candidates(self, key: bytes) -> Iterator[Record]:
        for location in self._index.find(prefix(key)):
            body = self._read(*divmod(location, 1 << _OFFSET_BITS))
            if body is not None and body.startswith(records.RESULT + key):
                yield records.decode(body)

    def put(self, context: Calculation, record: Record) -> None:
        if self._writer is None:
            self._writer = Writer(self.folder)
            self._own = len(self._paths)
            self._paths.append(self._writer.path)
        offset = self._writer.append(context, records.encode(record))
        self._index.add(prefix(record.key), self._own << _OFFSET_BITS | offset)

    def maintain(self) -> None:
        """Now and then, take in other jobs' results and flush our own."""
        started = time.monotonic()
        if started < self._next_refresh:
            return
        if self._writer:
            self._writer.sync_if_due()
        parts = [np.empty((0, 2), dtype=np.uint64)]
        for path in logs_in(self.folder):
            if self._writer and path == self._writer.path:
                continue
            if path not in self._readers:
                self._readers[path] = len(self._paths), Reader(path)
                self._paths.append(path)
            number, reader = self._readers[path]
            parts.append(reader.news())
            if reader.error and (text := unreadable(path, reader.error)) not in self.warnings:
                self.warnings.append(text)
                log.warning("%s", text)
            parts[-1][:, 1] |= np.uint64(number << _OFFSET_BITS)
        entries = np.concatenate(parts)
        del parts
        self._index.add_many(entries)
        now = time.monotonic()
        self._next_refresh = now + max(_REFRESH_SECONDS, 50 * (now - started))

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()
        writer = self._writer
        self._writer = None
        if writer:
            writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self, number: int, offset: int) -> bytes | None:
        try:
            if number not in self._files:
                if len(self._files) >= _OPEN_FILES:
                    self._files.pop(next(iter(self._files))).close()
                self._files[number] = self._paths[number].open("rb")
            return records.read_at(self._files[number], offset)
        except OSError:
            return None

    def _is_current(self, record: Record) -> bool:
        files = (record.details or {}).get("files", {})
        return all(file_digest(str(self._job_folder / name)) == files[name] for name in files)
