"""Scaling studies: the same job on more workers (strong), and more copies of it too (weak)."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any, NamedTuple

from farm.backends.machine import allowed_cores, backend_name, launched_tasks
from farm.basics import stopping
from farm.basics.errors import InputError, RunError, Stopped, counted
from farm.cluster.prediction import predicted_seconds
from farm.runs.checked import Checked
from farm.runs.driver import Job
from farm.runs.folder import make_folder
from farm.runs.record import RECORD
from farm.runs.results import Stage
from farm.runs.runner import execute
from farm.runs.stored import Stored

LARGEST = 10_000


class Row(NamedTuple):
    mode: str  # "strong" or "weak"
    workers: int
    source: str  # "measured" or "predicted"
    seconds: float
    speedup: float  # in work per second, taking the smallest count as ideal
    efficiency: float
    core_hours: float


def default_folder(job: Job) -> Path:
    return Path(f"{job.name}-scaling")


class Study:
    def __init__(self, job: Job, folder: Path, counts: list[int], mode: str) -> None:
        self._job = job
        self._folder = folder
        self._counts = counts
        self._modes = ["strong", "weak"] if mode == "both" else [mode]
        self._timings: dict[str, Any] = {}
        self._first_seconds = 0.0
        self.notes: list[str] = []
        backend = backend_name(job.farm)
        key = job.driver_type.copies  # with windows alone, `mc` has none of its chains
        if not (key and getattr(job.settings, key)) and "weak" in self._modes:
            if mode == "weak":
                raise InputError(f"{job.driver_name} has no copies to multiply; use --mode strong")
            self._modes = ["strong"]
            self.notes.append(f"No weak scaling: {job.driver_name} has no independent copies.")
        if backend == "mpi" and counts[-1] >= launched_tasks():
            raise InputError(f"{counts[-1]} workers need {counts[-1] + 1} MPI ranks")
        if backend == "serial" and counts != [1]:
            raise InputError("the serial backend has one worker; choose another --backend")
        if job.engine.is_compiled and job.farm.time_limit:
            raise InputError(f"{job.engine.name} is compiled, so only whole runs are measured")
        if job.engine.is_compiled and backend == "local" and counts[-1] > allowed_cores():
            raise InputError(
                f"{job.engine.name} runs on this machine's {allowed_cores()} cores; for more, "
                "use MPI or Dask"
            )
        is_here = backend != "mpi" and not job.farm.wants_dask
        if is_here and counts[-1] * job.farm.cores > allowed_cores():
            self.notes.append(f"The larger counts shared this machine's {allowed_cores()} cores.")
        if (folder / RECORD).exists():
            raise InputError(f"{folder} is a run folder; choose another --out")
        self._checked = Checked.of(job)  # so that bad input is refused before any work
        make_folder(folder)

    def measure(self) -> list[Row]:
        rows = []
        first = None
        for mode in self._modes:
            for count in self._counts:
                # The modes share their first run.
                stored = first if first and count == self._counts[0] else self._run(mode, count)
                first = first or stored
                if stored.status == "finished":
                    rows.append(self._row(mode, count, stored.summary["farm"]["farm_seconds"]))
                else:
                    rows.append(self._predicted(mode, count, stored.data["farm"]))
        return rows

    def predict(self, further: list[int]) -> list[Row]:
        if self._job.engine.is_compiled or not self._plan(self._modes[0], self._counts[0]):
            if further:
                self.notes.append("No prediction: the job plans no evaluations for workers.")
            return []
        larger = [n for n in [*(2**power for power in range(13)), LARGEST] if n > self._counts[-1]]
        counts = sorted({*larger, *further} - {*self._counts})
        return [self._predicted(mode, n, self._timings) for mode in self._modes for n in counts]

    def _predicted(self, mode: str, count: int, timings: dict[str, Any]) -> Row:
        seconds = predicted_seconds(self._plan(mode, count), count, timings)
        return self._row(mode, count, seconds, "predicted")

    def _widened(self, mode: str, count: int) -> Job:
        job = self._job.with_farm(workers=count, cache=False, report=False, check_gradient=False)
        if mode == "strong" or (key := job.driver_type.copies) is None:
            return job
        copies = max(1, round(getattr(job.settings, key) * count / self._counts[0]))
        return dataclasses.replace(job, settings=job.settings.model_copy(update={key: copies}))

    def _plan(self, mode: str, count: int) -> list[Stage]:
        driver = self._job.driver_type(self._widened(mode, count))
        return self._checked._replace(driver=driver).farmed_plan()

    def _run(self, mode: str, count: int) -> Stored:
        print(f"Measuring {mode} scaling on {counted(count, 'worker')} ...")
        folder = self._folder / f"{mode}-{count}"
        if (folder / RECORD).exists():  # an earlier study's measurement
            shutil.rmtree(folder)
        try:
            stored = execute(self._widened(mode, count), folder)
        except Stopped as stop:
            if stop.reason != stopping.TIME_LIMIT:
                raise
            stored = Stored(folder)
        cost = stored.summary["farm"]
        if stored.status == "failed" or not cost["computed"]:
            cause = (
                "nothing finished within --sample" if cost["failed"] == 0 else "evaluations failed"
            )
            raise RunError(f"cannot measure {count} workers: {cause}; see {folder}")
        if cost["workers"] < count:
            self.notes.append(
                f"Only {cost['workers']} of {count} workers arrived in {folder.name}."
            )
        if mode == self._modes[0]:
            self._timings = stored.data["farm"]  # the largest count's, which show any contention
        return stored

    def _work(self, mode: str, count: int) -> float:
        """How many times the job's own work a run does. The windows of `mc` are not multiplied."""
        if mode == "strong" or (key := self._job.driver_type.copies) is None:
            return 1.0
        wide = self._widened(mode, count)
        stages = zip(self._checked.driver.plan(), wide.driver_type(wide).plan(), strict=False)
        ratios = [new.walkers / old.walkers for old, new in stages if new.walkers > old.walkers > 0]
        copies = getattr(wide.settings, key) / getattr(self._job.settings, key)
        return float(max(ratios, default=copies))

    def _row(self, mode: str, count: int, seconds: float, source: str = "measured") -> Row:
        smallest = self._counts[0]
        work = self._work(mode, count)
        self._first_seconds = self._first_seconds or seconds
        speedup = smallest * work * self._first_seconds / seconds
        tasks = count + (backend_name(self._job.farm) == "mpi")
        hours = seconds * tasks * self._job.farm.cores / 3600
        return Row(mode, count, source, seconds, speedup, speedup / count, hours)
