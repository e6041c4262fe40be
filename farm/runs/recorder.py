"""Keeps the run folder up to date while a driver works."""

import contextlib
import functools
import logging
import os
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np

from farm.basics import stopping
from farm.basics.advice import explained
from farm.basics.errors import InputError, RunError
from farm.basics.files import plain
from farm.basics.hdf5 import read_data, write_data
from farm.engines import revisions
from farm.runs import checkpoint
from farm.runs.checked import Checked
from farm.runs.defaults import defaults_of
from farm.runs.first_checks import GRADIENTS, SPINS, FirstChecks
from farm.runs.folder import CHECKPOINT, Earlier
from farm.runs.live import Run
from farm.runs.lock import Lock
from farm.runs.origins import origins_of
from farm.runs.record import write_record
from farm.runs.results import Analysis, Value
from farm.runs.stored import DATA, SUMMARY, write_json
from farm.runs.tally import Tally
from farm.runs.time_left import TimeLeft
from farm.scheduling.coordinator import Coordinator
from farm.scheduling.meter import COUNTS
from farm.scheduling.requests import note_files

Watcher = Callable[[dict[str, Any]], None]  # is shown the summary about once a second

_LONG_CHORE = 0.05  # seconds
_TOTALS = (*COUNTS, "wall_seconds", "core_hours")

log = logging.getLogger("pesfarm")


class _Chore:
    """Done every so many seconds, or less often if it would take over 2% of the time."""

    def __init__(self, action: Callable[[], None], seconds: float, first: float) -> None:
        self._action = action
        self._seconds = seconds
        self.due = time.monotonic() + first

    def do_if_due(self) -> None:
        if (started := time.monotonic()) >= self.due:
            self._action()
            now = time.monotonic()
            self.due = now + min(max(self._seconds, 50 * (now - started)), 60 * self._seconds)


def _record(checked: Checked, earlier: Earlier) -> dict[str, Any]:
    """The content of run.json."""
    before = earlier.record
    version = checked.engine.identity.version
    notes = [*before.get("notes", ())]
    if before.get("version", version) != version:
        notes.append(
            explained(
                "program-changed",
                f"The engine changed from {before['version']} to {version} during this run.",
            )
        )
    return {
        "physics": checked.physics,
        "files": before.get("files", {}),
        "guide_files": before.get("guide_files", {}),
        "programs": checked.programs(),
        "version": version,
        "revision": revisions.LATEST,
        "defaults": defaults_of(checked.driver.job),
        "origins": origins_of(checked.driver.job),
        "unrecorded": [],
        **{  # a run that has results is past its checks, if it does not say
            name: earlier.has_results if before.get(name) is None else before[name]
            for name in (GRADIENTS, SPINS)
        },
        "notes": notes,
    }


class Recorder:
    """It saves the checkpoint, the summary and the data whenever the coordinator can pause."""

    def __init__(
        self,
        checked: Checked,
        coordinator: Coordinator,
        lock: Lock,
        earlier: Earlier,
        started: float,
        watch: Watcher | None,
    ) -> None:
        folder = lock.folder.absolute()
        self._record = _record(checked, earlier)
        self.checks = FirstChecks(checked, coordinator, self._record, self._check_stop, self._pass)
        self.run = Run(
            coordinator, folder, earlier.saved, lock.check, self._tick, self.checks.finish
        )
        self.analysis = Analysis()
        self._driver = checked.driver
        self._job = checked.driver.job
        self._coordinator = coordinator
        self._folder = folder
        self._lock = lock
        self._totals = earlier.totals
        self._is_resumed = bool(earlier.saved)
        self._time_left = TimeLeft(checked, coordinator, earlier)
        self._counts_by_level = bool(self._job.ladder or checked.engine.terms)
        self._started = started
        self._saved_at: object = None
        self._molecules = len({system.molecule for system in self._job.systems})
        self._deadline = started + (self._job.farm.time_limit or float("inf"))
        self._chores = [
            _Chore(lock.check, 5, 5),  # first, so that a run that wakes from a freeze ends at once
            _Chore(self.save, 10, 2),
            _Chore(self._analyse, 5, 2),
            _Chore(self._time_left.revise, 10, 4),
            _Chore(lambda: self._publish(self._summary("running")), 5, 2),
            _Chore(self._write_data, 120, 120),
        ]
        self._watching = _Chore(lambda: watch(self._summary("running")), 1, 0.5) if watch else None
        self._chores += [self._watching] if self._watching else []
        self._early_warnings: list[str] = []
        self._next_chore = 0.0
        lock.check()
        if not earlier.saved and (folder / CHECKPOINT).exists():
            kept = checkpoint.set_aside(folder / CHECKPOINT)
            log.info("The checkpoint cannot be resumed from, and is kept as %s.", kept.name)
            if earlier.damage is not None:
                self._record["notes"].append(
                    explained(
                        "damaged-files",
                        f"The checkpoint was damaged ({earlier.damage}), so the run was replayed. "
                        f"The file is kept as {kept.name}.",
                    )
                )
        self._write_record()
        self._publish(summary := self._summary("running"))
        self._tally = Tally(folder, summary["totals"]["invocations"], coordinator.meter, started)

    def close(self) -> None:
        self._tally.close()

    def _pass(self, check: str, warnings: list[str]) -> None:
        self._record |= {check: True, "notes": [*self._record["notes"], *warnings]}
        self._early_warnings += warnings
        self._write_record()

    def _check_stop(self) -> None:
        self._tally.update()
        stopping.check()
        if time.monotonic() > self._deadline:
            stopping.request(stopping.TIME_LIMIT)
        if self._watching:
            self._watching.do_if_due()

    def save(self) -> None:
        """Write a checkpoint, if anything has happened since the last.

        None is written before the first checks have passed, so that a refused job can be mended.
        """
        self._coordinator.check_guides()
        if self.checks.due:
            return
        meter = self._coordinator.meter
        stage = self.run._stage
        stamp = meter.requests + meter.computed, stage.name, stage.measure()
        if self._saved_at != stamp:
            self._lock.check()
            self._note_files()
            checkpoint.save(self._folder / CHECKPOINT, vars(self.run._snapshot()))
            self._saved_at = stamp
            if noted := self._coordinator.engine_notes():
                self._record["notes"] = [*dict.fromkeys([*self._record["notes"], *noted])]
                self._write_record()

    def conclude(self, error: BaseException | None, status: str) -> None:
        self._coordinator.meter.stop()
        try:
            self._coordinator.check_guides()
        except RunError:  # the walkers' states are spoiled, so the last sound analysis stands
            pass
        else:
            self._analyse()
        failure = str(error) if error else self.analysis.failure
        status = "failed" if status == "finished" and failure else status
        log.info("The run has %s.%s", status, f" {failure}" if failure else "")
        try:
            self._write_data()
        finally:
            self._publish(self._summary(status) | {"message": failure})
            self._tally.remove()

    def _tick(self) -> None:
        self._tally.update()
        self._coordinator.check_guides()
        stopping.check()
        if (now := time.monotonic()) >= self._next_chore:
            if now > self._deadline:
                stopping.request(stopping.TIME_LIMIT)
            for chore in self._chores:
                chore.do_if_due()
                if (ended := time.monotonic()) > now + _LONG_CHORE:
                    self._next_chore = ended + _LONG_CHORE  # the workers are served before the next
                    return
            self._next_chore = min(now + 0.2, *(chore.due for chore in self._chores))

    def _write_record(self) -> None:
        self._lock.check()
        write_record(self._folder, self._record)

    def _note_files(self) -> None:
        """A user's function may read files as it goes. The run depends on those too."""
        scheduler = self._coordinator.scheduler
        by_guide = {
            text.removeprefix(f"{self._job.context.folder}{os.sep}"): digest
            for text, digest in self._coordinator.guide_files().items()
        }
        for key, read in ("files", scheduler.files if scheduler else {}), ("guide_files", by_guide):
            if note_files(self._record[key], read):
                self._write_record()

    def _analyse(self) -> None:
        self.analysis = self._driver.analyse()

    def _write_data(self) -> None:
        self._lock.check()
        path = self._folder / DATA
        timings = self._coordinator.meter.timings()
        if not self._coordinator.meter.computed and self._is_resumed:
            with contextlib.suppress(InputError):  # all else in a damaged file is rebuilt
                timings = read_data(path).get("farm", timings)
        system = self._job.system
        start = {"symbols": list(system.symbols), "positions": system.positions}
        if system.cell is not None:
            start["cell"] = system.cell
        write_data(path, {"start": start} | self.analysis.data | {"farm": timings})

    def _publish(self, summary: dict[str, Any]) -> None:
        self._lock.check()
        write_json(self._folder / SUMMARY, summary)

    def _summary(self, status: str) -> dict[str, Any]:
        job = self._job
        meter = self._coordinator.meter
        cost = meter.summary() | {"wall_seconds": time.monotonic() - self._started}
        before = self._totals
        totals = {key: before.get(key, 0) + cost[key] for key in _TOTALS}
        farm_warnings = [*self._early_warnings, *self._coordinator.warnings()]
        notes = [*job.notes, *self._record["notes"], *farm_warnings]
        if status in ("running", "stopped") and self.analysis.failure:
            notes.append(f"So far, {self.analysis.failure}")
        citations = [*self._driver.citations, *job.engine.citations]
        citations += job.guide.citations if job.guide else ()
        results = dict(self.analysis.results)
        spin = self._coordinator.spin.record
        if spin.lowest is not None and results and "s_squared" not in results:
            results["s_squared_range"] = Value([spin.lowest, spin.highest])
        totals["on_guide"] = before.get("on_guide", 0) + meter.on_guide
        if self._counts_by_level:
            counts = [meter.by_level[at] for at in (*range(len(job.ladder)), None)]
            totals["by_level"] = np.add(before.get("by_level", 0), counts).tolist()
        if job.ladder and results:
            results["evaluations_by_level"] = Value(totals["by_level"])
        stage = self.run._stage
        progress = self._time_left.summary(totals, stage)
        if status == "finished":
            progress = {"fraction": 1.0, "seconds_left": 0.0}
        summary = {
            "driver": job.driver_name,
            "status": status,
            "warnings": [*dict.fromkeys([*self.analysis.warnings, *notes])],
            "results": {name: value._asdict() for name, value in results.items()},
            "farm": cost,
            "totals": totals | {"invocations": before.get("invocations", 0) + 1},
            "progress": {
                "stage": stage.name,
                **progress,
                "updated": time.time(),
                "warnings": [text for text in farm_warnings if text not in spin.warnings()],
            },
            "name": job.name,
            "system": job.system.formula,
            "multiplicity": job.system.multiplicity,
            "molecules": self._molecules,
            "periodic": job.system.cell is not None,
            "job": job.tables,
            "fitted_to": job.engine.fitted_to() if self._driver.uses_engine else None,
            "versions": {"pesfarm": _version(), "engine": self._record["version"]},
            "citations": [*dict.fromkeys(citations)],
        }
        return dict(plain(summary))


@functools.cache
def _version() -> str:
    return metadata.version("pesfarm")
