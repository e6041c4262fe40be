"""Whole commands, from their start to their exit, on engines that only sleep."""

import time

from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import Started

import farm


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
