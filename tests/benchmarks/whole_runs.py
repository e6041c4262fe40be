"""Whole commands, from their start to their exit, on engines that only sleep."""

import time
from pathlib import Path

from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import Started
from support.reactions import AMMONIA, xyz
from support.simulated import SlowWorkers, on_simulated_workers

import farm
from farm.report.page import write_report
from farm.runs.job_file import load_job
from farm.runs.runner import execute


def _command_seconds(job, workers):
    """With the report, and once the kernels are compiled."""
    run(job | {"engine": python_engine()}, "warm")
    began, started = time.monotonic(), Started("run", write_job(job), "--workers", workers)
    started.process.wait()
    seconds = time.monotonic() - began
    started.finish()
    return seconds


def many_workers():
    engine = python_engine("timed", seconds=1.0, spread=0.3)
    seconds = _command_seconds(pimd_job(engine, beads=16, lambdas=9, steps=44), 64)
    cost = farm.load("job-run").summary["farm"]
    ideal, farming = cost["busy_seconds"] / 64, cost["farm_seconds"]
    return f"{seconds:.1f} s, or {ideal / seconds:.1%} of the ideal; {farming:.1f} s farming"


def one_chain():
    job = {"seed": 1, "system": {"geometry": "water.xyz"}}
    job["engine"] = python_engine("timed", seconds=0.15)
    job["mc"] = {"temperature": "300 K", "chains": 1, "equilibration": 50, "steps": 250}
    seconds, found = _command_seconds(job, 8), farm.load("job-run")
    farming, accepted = found.summary["farm"]["farm_seconds"], found.results["acceptance"].value
    return (
        f"{seconds:.1f} s, {300 * 0.15 / seconds:.2f} times faster than its energies one after "
        f"another, at {accepted:.0%} acceptance; {farming:.1f} s farming"
    )


def guided_job():
    """Ammonia's beta with an engine of 10 s, from the job's start to its report."""
    job = {"seed": 1, "system": {"geometry": xyz("ammonia", AMMONIA)}, "engine": {"name": "xtb"}}
    job["guide"] = {"name": "learned"}
    job["beta"] = {"temperatures": "900 K", "substitute": {"N": "N15"}, "precision": "1 permil"}
    run(job, "warm", guide__training_points=30)
    job["beta"] = {"temperatures": ["298.15 K", "373.15 K", "573.15 K"]}
    job["beta"]["substitute"] = {"N": "N15", "H": "D"}
    rows = []
    for workers in 32, 1000, 10_000:
        backend = SlowWorkers(workers, 10.0)
        with on_simulated_workers(backend):
            execute(load_job(job), Path(f"on-{workers}"), write_report)
        seconds = backend.now()
        rows.append(
            f"{workers:,} workers: {len(backend.starts)} evaluations in {seconds:.0f} s, "
            f"{backend.busy / workers / seconds:.1%} busy"
        )
    return "; ".join(rows)
