"""Keeps the run folder up to date while a driver works."""

import functools
import logging
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from farm import stopping
from farm.coordinator import Coordinator
from farm.driver import Analysis, Driver
from farm.errors import RunError
from farm.runs import checkpoint
from farm.runs.folder import CHECKPOINT, RECORD, Earlier
from farm.runs.live import Run
from farm.runs.lock import Lock
from farm.runs.stored import DATA, SUMMARY, plain, read_data, write_data, write_json

Watcher = Callable[[dict[str, Any]], None]  # is shown the summary about once a second

_COUNTS = ("requests", "computed", "cache_hits", "failed", "retried", "discarded")
_TOTALS = (*_COUNTS, "wall_seconds", "core_hours")

log = logging.getLogger("pesfarm")


class _Chore:
    """Done every so many seconds, or less often if it would take over 2% of the time."""

    def __init__(self, action: Callable[[], None], seconds: float, first: float) -> None:
        self._action, self._seconds = action, seconds
        self.due = time.monotonic() + first

    def do_if_due(self) -> None:
        if (started := time.monotonic()) >= self.due:
            self._action()
            now = time.monotonic()
            self.due = now + min(max(self._seconds, 50 * (now - started)), 60 * self._seconds)


class Keeper:
    def __init__(
        self,
        driver: Driver[Any],
        coordinator: Coordinator,
        folder: Path,
        lock: Lock,
        earlier: Earlier,
        record: dict[str, Any],
        started: float,
        watch: Watcher | None,
    ) -> None:
        self.run = Run(coordinator, folder, earlier.saved)
        self.analysis = Analysis()
        self._driver, self._job, self._coordinator = driver, driver.job, coordinator
        self._folder, self._lock, self._earlier, self._record = folder, lock, earlier, record
        self._started = started
        self._saved_at: object = None
        self._deadline = started + (self._job.farm.time_limit or float("inf"))
        self._chores = [
            _Chore(self.save, 10, 2),
            _Chore(self._analyse, 5, 2),
            _Chore(lambda: self._publish(self._summary("running")), 5, 2),
            _Chore(self._write_data, 120, 120),
        ]
        if watch:
            self._chores.append(_Chore(lambda: watch(self._summary("running")), 1, 0.5))
        self._next_chore = 0.0
        coordinator.tick = self._tick
        if coordinator.scheduler:
            coordinator.scheduler.on_details = self._note_files
        if not earlier.saved:
            (folder / CHECKPOINT).unlink(missing_ok=True)
        write_json(folder / RECORD, record)
        self._publish(self._summary("running"))

    def save(self) -> None:
        """Write a checkpoint, if anything has happened since the last."""
        self._check_guide()
        meter, progress = self._coordinator.meter, self.run._progress()
        stamp = meter.requests + meter.computed, progress["stage"], progress["fraction"]
        if self._saved_at != stamp:
            self._check_lock()
            checkpoint.save(self._folder / CHECKPOINT, self.run._snapshot())
            self._saved_at = stamp
            if not self._coordinator.scheduler and (noted := self._coordinator.warnings()):
                self._record["notes"] = [*dict.fromkeys([*self._record["notes"], *noted])]
                write_json(self._folder / RECORD, self._record)

    def conclude(self, error: BaseException | None, status: str) -> None:
        self._coordinator.meter.stop()
        self._analyse()
        failure = str(error) if error else self.analysis.failure
        status = "failed" if status == "finished" and failure else status
        log.info("The run has %s.%s", status, f" {failure}" if failure else "")
        try:
            self._write_data()
        finally:
            self._publish(self._summary(status) | {"message": failure})

    def _tick(self) -> None:
        self._check_guide()
        stopping.check()
        if (now := time.monotonic()) >= self._next_chore:
            if now > self._deadline:
                stopping.request(stopping.TIME_LIMIT)
            for chore in self._chores:
                chore.do_if_due()
            self._next_chore = min(now + 0.2, *(chore.due for chore in self._chores))

    def _check_guide(self) -> None:
        if self._coordinator.guide:
            self._coordinator.guide.check()

    def _check_lock(self) -> None:
        if not self._lock.is_ours():
            raise RunError(f"another run has taken over {self._folder}, or it has been removed")

    def _note_files(self, details: dict[str, Any]) -> None:
        """A user's function may read files as it goes. The run depends on those too."""
        known = self._record["files"]
        for name, digest in details.get("files", {}).items():
            if name not in known:
                known[name] = digest
                write_json(self._folder / RECORD, self._record)
            elif known[name] != digest:
                raise RunError(f"{name}, which the engine reads, changed during the run")

    def _analyse(self) -> None:
        self.analysis = self._driver.analyse()

    def _write_data(self) -> None:
        self._check_lock()
        path, timings = self._folder / DATA, self._coordinator.meter.timings()
        if not self._coordinator.meter.computed and self._earlier.saved and path.exists():
            timings = read_data(path).get("farm", timings)
        write_data(path, self.analysis.data | {"farm": timings})

    def _publish(self, summary: dict[str, Any]) -> None:
        self._check_lock()
        write_json(self._folder / SUMMARY, summary)

    def _summary(self, status: str) -> dict[str, Any]:
        job = self._job
        cost = self._coordinator.meter.summary() | {
            "wall_seconds": time.monotonic() - self._started
        }
        before = self._earlier.totals
        totals = {key: before.get(key, 0) + cost[key] for key in _TOTALS}
        notes = [*job.notes, *self._record["notes"], *self._coordinator.warnings()]
        citations = [*self._driver.citations, *job.engine.citations]
        summary = {
            "driver": job.driver_name,
            "status": status,
            "warnings": [*dict.fromkeys([*self.analysis.warnings, *notes])],
            "results": {name: value._asdict() for name, value in self.analysis.results.items()},
            "farm": cost,
            "totals": totals | {"invocations": before.get("invocations", 0) + 1},
            "progress": self.run._progress() | {"updated": time.time()},
            "name": job.name,
            "job": job.tables,
            "versions": {"pesfarm": _version(), "engine": self._record["version"]},
            "citations": [
                *dict.fromkeys([*citations, *(job.guide.citations if job.guide else ())])
            ],
        }
        return dict(plain(summary))


@functools.cache
def _version() -> str:
    return metadata.version("pesfarm")
