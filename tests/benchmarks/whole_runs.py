"""Whole commands, from their start to their exit, on engines that only sleep."""

import time
from pathlib import Path

from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import Started
from support.reactions import AMMONIA, xyz
from support.simulated import SlowRanks, on_simulated_workers

import farm
from farm.report.page import write_report
from farm.runs.job_file import load_job
from farm.runs.runner import execute


def _command_seconds(job, workers, *options, env=None):
    """With the report, and once the kernels are compiled."""
    run(job | {"engine": python_engine()}, "warm")
    began, started = (
        time.monotonic(),
        Started("run", write_job(job), "--workers", workers, *options, env=env),
    )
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
        backend = SlowRanks(workers, 10.0)
        with on_simulated_workers(backend):
            execute(load_job(job), Path(f"on-{workers}"), write_report)
        seconds = backend.now()
        rows.append(
            f"{workers:,} workers: {seconds:.0f} s, {backend.busy / workers / seconds:.1%} busy"
        )
    return f"{len(backend.starts)} evaluations. {'; '.join(rows)}"


def one_chain_without_bytecode():
    """With a `python` guide, in an install that has its bytecode and in one that has none."""
    job = {"seed": 1, "system": {"geometry": "water.xyz"}, "guide": python_engine(depth=0.03)}
    job["engine"] = python_engine("timed", seconds=0.15)
    job["mc"] = {"temperature": "300 K", "chains": 1, "equilibration": 50, "steps": 250}
    job["mc"]["guide_steps"] = 20  # the default 2,000 calls of it would take longer than the engine
    bare = {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONPYCACHEPREFIX": str(Path("none").absolute())}
    rows = []
    for out, env in ("usual", None), ("bare", bare):
        seconds = _command_seconds(job, 8, "--out", out, env=env)
        busy = farm.load(out).summary["farm"]["utilization_once_started"]
        rows.append(f"{out}: {seconds:.1f} s, {300 * 0.15 / seconds:.2f} times, {busy:.0%} busy")
    return "; ".join(rows)


def first_run():
    """A guided job whose kernels have yet to be compiled, and the same again."""
    job = {"seed": 1, "system": {"geometry": "water.xyz"}, "engine": {"name": "xtb"}}
    job["guide"] = {"name": "learned"}
    job["beta"] = {"temperatures": "573.15 K", "substitute": {"O": "O18"}}
    env = {"XDG_CACHE_HOME": str(Path("kernels").absolute())}
    times = []
    for out in "first", "second":
        began = time.monotonic()
        Started("run", write_job(job), "--out", out, env=env).process.wait()
        times.append(time.monotonic() - began)
        assert farm.load(out).status == "finished"
    return "{:.0f} s, and then {:.0f} s".format(*times)


def xtb_below_mp2():
    """The MP2 evaluations for one precision, without a ladder and with xTB as its foot."""
    job = {"seed": 1, "system": {"geometry": xyz("ammonia", AMMONIA)}, "guide": {"name": "learned"}}
    job["engine"] = {"name": "pyscf", "method": "mp2", "basis": "cc-pVDZ"}
    job["beta"] = {"temperatures": "573.15 K", "substitute": {"N": "N15"}, "dboc": False}
    rows = []
    for out, tables in ("alone", {}), ("on xTB", {"ladder": [{"name": "xtb"}]}):
        found = run(job | tables, out)
        cost = found.summary["farm"]
        count = found.results["evaluations_by_level"].value[-1] if tables else cost["computed"]
        (value,), (error,), _ = found.results["ln_beta_N"]
        rows.append(
            f"{out}: {value:.2f} +- {error:.2f} from {count}, in {cost['busy_seconds']:.0f} s"
        )
    return "; ".join(rows)
