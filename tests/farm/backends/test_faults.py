"""A fault costs one attempt, on every backend."""

import collections
import random
import resource
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import pes
from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import Started, lines_in, start_run

import farm
from farm.cache import tools
from farm.chemistry.formats.extxyz import extxyz_frame
from farm.scheduling.meter import Meter
from farm.scheduling.pool import Pool


def faulty_job(**options):
    """A sound frame, one for each fault, and another sound one."""
    water = farm.System.read("water.xyz")
    shifts = [0, *range(100, 100 + len(pes.FAULTS)), 1]
    frames = [extxyz_frame(water.symbols, water.positions + shift, {}) for shift in shifts]
    Path("frames.xyz").write_text("".join(frames))
    tables = {"system": {"geometry": "frames.xyz"}, "engine": python_engine("faulty", **options)}
    tables |= {"farm": {"timeout": "2 s", "retries": 1}, "evaluate": {"gradients": True}}
    return write_job(tables), pes.morse(water.symbols, water.positions)[0]


@pytest.mark.slow_for("dask")
@pytest.mark.parametrize(
    "backend", ["local", pytest.param("mpich", marks=pytest.mark.validate), "dask"]
)
def test_passing_faults_are_retried(backend, here):
    job, energy = faulty_job(marks=str(here))
    start_run(job, backend, 2).finish()
    found = farm.load("job-run")
    assert found.results["energies"].value == pytest.approx([energy] * 8)
    assert (found.summary["farm"]["retried"], found.summary["farm"]["failed"]) == (6, 0)


def test_lasting_faults_are_null_and_explained_and_never_cached():
    job, energy = faulty_job()
    found = run(job)
    assert found.status == "failed"
    assert found.results["energies"].value == pytest.approx([energy, *[None] * 6, energy])
    reports = Path("run/run.log").read_text().split("Giving up")[1:]
    for cause in pes.FAULTS:
        report = next(text for text in reports if cause in text.splitlines()[0])
        assert "last words" in report and "The geometry:\n3\n" in report
    assert tools.verify(Path("run/cache")).results == 2 + 3  # and the gradient check


def test_an_engine_may_print_freely():
    expected = run(pimd_job(steps=3), "quiet").results
    assert run(pimd_job(python_engine("noisy"), steps=3)).results == expected


@pytest.mark.slow
def test_a_worker_that_fails_everything_is_set_aside(here):
    job = write_job(pimd_job(python_engine("broken_on_one_worker", marks=str(here)), steps=15))
    start_run(job, "mpich", 2).finish()
    found = farm.load("job-run")
    assert found.results == run(pimd_job(steps=15)).results
    assert any("Set aside" in warning for warning in found.warnings)


def ledger_job(here, steps=40, seconds=0.01):
    engine = python_engine("timed", seconds=seconds, ledger=str(here / "ledger"))
    return write_job(pimd_job(engine, steps=steps)), run(pimd_job(steps=steps), "plain").results


def repeats():
    counts = collections.Counter(line.split()[0] for line in lines_in("ledger"))
    return sum(counts.values()) - len(counts)


@pytest.mark.parametrize(
    "backend", ["local", "mpich", pytest.param("dask", marks=pytest.mark.validate)]
)
def test_kill_9_loses_only_what_was_in_flight_and_leaves_no_process(backend, here):
    job, expected = ledger_job(here)
    with start_run(job, backend, 2) as started:
        started.until(lambda: len(lines_in("ledger")) > 150)
        started.process.kill()
        started.finish(None)
    stored = tools.verify(Path("job-run/cache")).results
    resumed = run(job, "job-run", farm__workers=3)
    assert resumed.results == expected
    assert resumed.summary["farm"]["computed"] == 3 + 18 + 12 * 40 - stored
    assert repeats() <= 12  # one round's worth is all that can be under way


def test_a_lost_dask_workers_tasks_go_elsewhere(here):
    job, expected = ledger_job(here)
    with start_run(job, "dask", 2) as started:
        started.until(lambda: len(lines_in("ledger")) > 50)
        started.family("dask_worker")[0].kill()
        started.finish()
    assert farm.load("job-run").results == expected


@pytest.mark.parametrize("backend", ["mpich", pytest.param("open-mpi", marks=pytest.mark.validate)])
def test_a_dead_rank_ends_the_job_ready_to_resume(backend, here):
    job, expected = ledger_job(here)
    with start_run(job, backend, 2) as started:
        engine = started.until(lambda: lines_in("ledger")[50:])[-1].split()[1]
        psutil.Process(int(engine)).parent().parent().kill()
        started.finish(None)
    assert started.process.returncode != 0
    assert run(job, "job-run").results == expected


@pytest.mark.slow_for("mpich-10")
@pytest.mark.parametrize(
    ("backend", "number"),
    [
        pytest.param("local", signal.SIGINT, marks=pytest.mark.validate),
        ("local", signal.SIGTERM),
        ("mpich", signal.SIGUSR1),
    ],
)
def test_a_signal_stops_the_run_with_status_75(backend, number, here):
    job, expected = ledger_job(here)
    with start_run(job, backend, 2) as started:
        started.until(lambda: len(lines_in("ledger")) > 100)
        started.process.send_signal(number)
        assert "resume" in started.finish(75)
    assert farm.load("job-run").status == "stopped"
    resumed = run(job, "job-run")
    assert resumed.results == expected
    assert resumed.summary["farm"]["requests"] < 18 + 12 * 40 - 50  # from the checkpoint


@pytest.mark.validate
def test_a_run_with_a_frozen_rank_still_says_why_it_stopped(here):
    with start_run(ledger_job(here)[0], "mpich", 2) as started:
        engine = started.until(lambda: lines_in("ledger")[50:])[-1].split()[1]
        psutil.Process(int(engine)).parent().parent().suspend()
        started.process.send_signal(signal.SIGUSR1)
        assert "pesfarm: stopped by SIGUSR1" in started.finish(75)


def test_a_full_disk_stops_the_run_cleanly():
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    job = write_job(pimd_job(steps=600, lambdas=1))
    expected = run(job).results
    output = Started("run", job, preexec_fn=limit).finish(1)
    assert "full" in output and "Traceback" not in output
    resumed = run(job, "job-run")
    assert resumed.results == expected
    assert resumed.summary["farm"]["computed"] < 1500


def test_two_jobs_share_one_cache_at_once():
    job = write_job(pimd_job(python_engine("timed", seconds=0.005)) | {"farm": {"cache": "shared"}})
    for started in [start_run(job, "local", 1, "--out", out) for out in "ab"]:
        started.finish()
    third = run(job, "c")
    assert farm.load("a").results == farm.load("b").results == third.results
    assert third.summary["farm"]["computed"] == 0


@pytest.mark.validate
def test_soak(here):
    """120 random kills, of engines, workers and the coordinator, on changing backends."""
    job, expected = ledger_job(here, steps=2500, seconds=0.01)
    rng, kills = random.Random(1), collections.Counter()
    while kills.total() < 120:
        backend = rng.choice(["local", "dask", "mpich", "open-mpi"])
        with start_run(job, backend, rng.randint(1, 4), "--set", "farm.retries=20") as started:
            done = len(lines_in("ledger"))
            if rng.random() < 0.8:  # or else the kill comes during the start
                started.until(lambda done=done: len(lines_in("ledger")) > done)
            while started.process.poll() is None:
                time.sleep(rng.uniform(0.05, 0.8))
                kind = rng.choice(["guard.py"] * 3 + ["dask_worker", "-m farm run"])
                if victims := started.family(kind):
                    victim = rng.choice(victims)
                    kills[kind] += 1
                    if victim.is_running():
                        victim.kill()
                    if kind == "-m farm run":
                        break
            started.finish(None)
    final = run(job, "job-run")
    keys = [record.key for _, record in tools.contents(Path("job-run/cache"))]
    print(f"\n{dict(kills)}; {len(keys)} stored; {repeats()} were in flight and repeated")
    assert final.summary["farm"]["computed"] > 0  # the kills all fell inside the run
    assert final.results == expected
    assert len(keys) == len(set(keys)) == 3 + 18 + 12 * 2500
    assert np.less(repeats(), 12 * kills.total())


def test_a_first_worker_that_cannot_run_the_engine_does_not_end_the_run():
    pool = Pool(Meter("dask", 1), patience=60, expected=2, threads=1)
    for number in (1, 2):
        pool.join(number, f"n{number}", frozenset(), 0)
        for _ in range(3):
            pool.strike(pool.present[number], "no licence")
        if number == 1:
            pool.check_not_deserted()
    with pytest.raises(farm.RunError, match="on n2: no licence"):
        pool.check_not_deserted()
