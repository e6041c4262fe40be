"""What the coordinator itself costs. Its workers here are stand-ins that answer at once."""

import shutil
import subprocess
import sys
import time
import timeit
from collections import deque
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from support.jobs import model_job, pimd_job, python_engine, run, write_job
from support.programs import need, start_run

import farm
from benchmarks.storage import fill_cache
from farm.backends.base import Arrival, Report
from farm.child import wire

RESULTS = 100_000
UNCHECKED = {"farm__check_gradient": False}  # the stand-ins' energies are all zero


class Instant:
    """Every task claims a second, so each travels alone, as to a real worker of that speed.

    The gradient is the position, as for a harmonic oscillator.
    """

    chunk_seconds, patience, expected = 0.02, 0.0, None

    def __init__(self, workers):
        self.events = deque(Arrival(number, "here") for number in range(workers))
        self.marks = []

    def send(self, worker, tasks, timeout):
        outcomes = [(wire.RESULT, 0.0, task[1], None, None, 1.0) for task in tasks]
        self.events.append(Report(worker, outcomes, True))

    def poll(self, seconds, demand):
        events = [self.events.popleft() for _ in range(min(len(self.events), 16))]
        self.marks.append((time.process_time(), sum(isinstance(e, Report) for e in events)))
        return events

    def close(self):
        pass


def _per_result(workers, cached, **table):
    """The usual processor time of a result, and the longest pause once the walkers have begun."""
    for folder in ("run", "cache"):
        shutil.rmtree(folder, ignore_errors=True)
    fill_cache(Path("cache"), cached)
    job, backend = model_job(python_engine("trivial"), [[0.0] * 3] * 6, **table), Instant(workers)
    with mock.patch("farm.scheduling.coordinator.start_backend", return_value=backend):
        run(job, farm__cache="cache", **UNCHECKED)
    times, results = np.array(backend.marks).T
    costs = np.diff(times[::64]) / np.maximum(np.diff(results.cumsum()[::64]), 1)
    return np.median(costs), np.diff(times[results.cumsum() > workers / 2]).max()


def results_each_second():
    lines = []
    for workers, cached in ((1000, 50_000), (10_000, 500_000)):
        usual, steps = {"timestep": 0.1, "temperature": 1.0}, RESULTS // workers
        rings = usual | {"beads": 16, "replicas": workers // 16, "steps": steps}
        singles = usual | {"trajectories": workers, "duration": 0.1 * steps, "rescale": False}
        for table in ({"pimd": rings}, {"qct": singles}):
            cost, pause = _per_result(workers, cached, **table)
            lines.append(
                f"`{''.join(table)}` on {workers:,} workers: {1e6 * cost:.0f} µs and {pause:.2f} s"
            )
    return "; ".join(lines)


def waiting():
    """The share of a core that the coordinator takes while its engines sleep."""
    job, shares = write_job(pimd_job(python_engine("timed", seconds=2.0), steps=1000)), []
    for backend in ("local", "mpich", "dask"):
        with start_run(job, backend, 2, "--out", backend) as started:
            record = Path(backend, "summary.json")
            started.until(record.exists)
            started.until(lambda own=backend: farm.load(own).summary["farm"]["computed"])
            # Under MPI, rank 0 is the one that has loaded the most.
            process = max(started.family("-m farm run"), key=lambda p: p.memory_info().rss)
            shares.append(f"{psutil.Process(process.pid).cpu_percent(15):.1f}% on {backend}")
    return ", ".join(shares)


def help_page():
    def seconds(*command):
        return min(timeit.repeat(lambda: subprocess.check_output(command), number=1, repeat=7))

    ours, bare = seconds(need("pesfarm"), "--help"), seconds(sys.executable, "-c", "")
    return f"{ours:.2f} s, against {bare:.2f} s for Python alone"
