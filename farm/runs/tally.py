"""What a live run has cost, written at once, since a kill leaves a summary that is seconds old."""

import contextlib
import os
import struct
import time
import zlib
from pathlib import Path
from typing import Any

from farm.scheduling.meter import COUNTS, Meter

TALLY = ".tally"

_TIMES = ("wall_seconds", "core_hours")
_FIELDS = struct.Struct(f"<q{len(COUNTS)}q{len(_TIMES)}d")  # the invocation's number comes first
_CHECKSUM = struct.Struct("<I")
_CLOCK_SECONDS = 0.5  # the times are brought up to date so often


class Tally:
    """One small record that is overwritten in place, which takes a few microseconds."""

    def __init__(self, folder: Path, invocation: int, meter: Meter, started: float) -> None:
        self._path = folder / TALLY
        self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
        self._invocation = invocation
        self._meter = meter
        self._started = started
        self._written: tuple[int, ...] = ()
        self._times = 0.0, 0.0

    def update(self) -> None:
        counts = self._meter.counts()
        wall_seconds = time.monotonic() - self._started
        if wall_seconds > self._times[0] + _CLOCK_SECONDS:
            self._times = wall_seconds, self._meter.summary()["core_hours"]
        elif counts == self._written:
            return
        fields = _FIELDS.pack(self._invocation, *counts, *self._times)
        os.pwrite(self._file, fields + _CHECKSUM.pack(zlib.crc32(fields)), 0)
        self._written = counts

    def remove(self) -> None:
        """Once the summary has the whole cost."""
        self._path.unlink(missing_ok=True)

    def close(self) -> None:
        os.close(self._file)


def add_tally(summary: dict[str, Any], folder: Path) -> None:
    """Bring the costs in a summary up to the last moment of the invocation that wrote it."""
    with contextlib.suppress(OSError, struct.error):
        data = (folder / TALLY).read_bytes()
        fields = data[: _FIELDS.size]
        (checksum,) = _CHECKSUM.unpack(data[_FIELDS.size :])
        invocation, *costs = _FIELDS.unpack(fields)
        if checksum != zlib.crc32(fields) or invocation != summary["totals"]["invocations"]:
            return
        for name, cost in zip((*COUNTS, *_TIMES), costs, strict=True):
            unreported = max(0, cost - summary["farm"][name])
            summary["farm"][name] += unreported
            summary["totals"][name] += unreported
