"""The answer does not depend on where it is computed."""

import json
import os
import stat
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
from support import pes
from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import PESFARM, Started, lines_in, mpich, open_mpi, start_run

import farm


@pytest.mark.slow_for("mpich-2")
@pytest.mark.parametrize(
    ("backend", "workers"),
    [
        ("local", 3),
        ("mpich", 2),
        pytest.param("open-mpi", 3, marks=pytest.mark.validate),
        pytest.param("dask", 2, marks=pytest.mark.validate),
    ],
)
def test_results_are_bit_identical_to_the_serial_ones(backend, workers):
    job = write_job(pimd_job())
    expected = run(job, farm__backend="serial")
    start_run(job, backend, workers).finish()
    found = farm.load("job-run")
    assert found.results == expected.results
    assert found.summary["farm"]["backend"] == ("mpi" if "mpi" in backend else backend)
    assert found.summary["farm"]["computed"] == 3 + 18 + 3 * 4 * 30


@pytest.mark.slow_for("local")
@pytest.mark.parametrize(
    "backend", ["local", "mpich", pytest.param("dask", marks=pytest.mark.validate)]
)
def test_nothing_spins_while_it_waits(backend, here):
    engine = python_engine("timed", seconds=2.0, ledger=str(here / "ledger"))
    with start_run(write_job(pimd_job(engine)), backend, 2) as started:
        started.until(lambda: len(lines_in("ledger")) >= 2)
        family = started.family()
        before = [sum(process.cpu_times()[:2]) for process in family]
        time.sleep(2)
        used = np.subtract([sum(process.cpu_times()[:2]) for process in family], before)
    assert used.max() < 0.4  # seconds of processor time; spinning takes all that there is


def test_an_existing_dask_scheduler_serves_by_address_and_by_file():
    water = farm.System.read("water.xyz")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        Path("scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        for scheduler in (cluster.scheduler_address, "scheduler.json"):
            with farm.Farm(water, python_engine(), scheduler=scheduler) as workers:
                energy = workers.submit(water.positions).result().energy
            assert energy == pes.morse(water.symbols, water.positions)[0]
            assert workers.cost["workers"] == 2


def test_a_cluster_without_workers_ends_the_run():
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**options) as cluster,
        pytest.raises(farm.RunError, match="no worker came"),
    ):
        run(pimd_job(), farm={"scheduler": cluster.scheduler_address, "worker_wait": "0.3 s"})


def test_our_dask_cluster_is_on_loopback_and_admits_no_one_without_its_keys(here):
    job = write_job(pimd_job(python_engine("timed", seconds=0.5, ledger=str(here / "ledger"))))
    with start_run(job, "dask", 1) as started:
        started.until(lambda: lines_in("ledger"))
        connections = [c for process in started.family() for c in process.net_connections()]
        assert {c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        words = started.family("dask_worker")[0].cmdline()
        address = next(word for word in words if word.startswith("tls://"))
        keys = Path(words[words.index(address) + 1])
        for path in [keys, *keys.iterdir()]:
            assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0
        with pytest.raises(OSError):
            distributed.Client(address, security=distributed.Security.temporary(), timeout=1)
        started.process.terminate()
        started.finish(75)
    assert not keys.exists()


def test_tasks_that_each_see_a_world_of_one_are_refused():
    step = {"SLURM_STEP_NUM_TASKS": "3", "SLURM_PROCID": "0"}
    assert "world of 1" in Started("run", write_job(pimd_job()), env=step).finish(2)
    assert not Path("job-run").exists()


def test_bad_input_under_mpi_is_reported_once():
    output = Started("run", write_job(pimd_job(beads=0)), launcher=mpich(3)).finish(2)
    assert output.count("pimd.beads") == 1


@pytest.mark.slow
def test_the_python_api_works_under_mpi():
    Path("script.py").write_text(
        "import farm\n"
        "water = farm.System.read('water.xyz')\n"
        "for depth in (1, 2):\n"
        "    engine = dict(name='python', function='pes.py:morse', options=dict(depth=depth))\n"
        "    with farm.Farm(water, engine) as workers:\n"
        "        print(workers.evaluate([water.positions]).energies[0], workers.cost['backend'])\n"
    )
    lines = subprocess.check_output(
        [*mpich(3), sys.executable, "script.py"], text=True, timeout=120
    )
    one, backend, two, _ = lines.split()
    assert (backend, float(two)) == ("mpi", 2 * float(one))


def test_engine_processes_get_their_thread_count():
    water = farm.System.read("water.xyz")
    with farm.Farm(water, python_engine("threads"), threads=3) as workers:
        assert workers.submit(water.positions).result().energy == 3


TWO_FARMS = """
import numpy as np, farm, pes
water = farm.System.read("water.xyz")
batch = water.positions * np.linspace(1, 2, 3000)[:, None, None]  # long messages, both ways
one, two = (dict(name="python", function="pes.py:morse", options=dict(depth=d)) for d in (1, 2))
expected = np.array([pes.morse(water.symbols, x, 1)[0] for x in batch])
left_open = farm.Farm(water, one)
with farm.Farm(water, one) as first:
    with farm.Farm(water, two, workers=1) as second:
        futures = [first.submit(x) for x in batch]
        futures[1000].result()
        assert np.array_equal(second.evaluate(batch).energies, 2 * expected)
    assert np.array_equal([future.result().energy for future in futures], expected)
print(first.cost["backend"], first.cost["workers"], second.cost["workers"])
"""


@pytest.mark.slow_for("open_mpi")
@pytest.mark.parametrize("launcher", [mpich, open_mpi])
def test_farms_that_are_open_at_once_share_the_ranks(launcher):
    Path("script.py").write_text(TWO_FARMS)
    started = Started("script.py", launcher=launcher(3), program=[sys.executable])
    assert started.finish().split() == ["mpi", "2", "1"]


def test_a_script_may_finalise_mpi_itself():
    Path("script.py").write_text(
        "import farm\nfrom mpi4py import MPI\n"
        f"water, engine = farm.System.read('water.xyz'), {python_engine()}\n"
        "workers = farm.Farm(water, engine)\nworkers.evaluate([water.positions])\n"
        "MPI.Finalize()\nprint('after the end')\n"
    )
    started = Started("script.py", launcher=mpich(3), program=[sys.executable])
    assert started.finish(seconds=60).count("after the end") == 1


LAGGING_LAUNCHER = """
import fcntl, subprocess, time, psutil
from farm.backends.mpi_world import abort, world
if world().rank:
    time.sleep(60)
launcher = psutil.Process().parent()
launcher.suspend()
subprocess.Popen(["sh", "-c", f"sleep 0.3; kill -CONT {launcher.pid}"])
fcntl.fcntl(1, fcntl.F_SETPIPE_SZ, 2**20)
print("." * 900_000, "the last words")
abort(3)
"""


@pytest.mark.validate
def test_an_abort_lets_a_lagging_launcher_pass_the_output_on():
    Path("script.py").write_text(LAGGING_LAUNCHER)
    started = Started("script.py", launcher=mpich(2), program=[sys.executable])
    assert started.finish(3).count("the last words") == 1


def test_a_launch_that_hangs_ends_with_a_message():
    """The second rank never joins."""
    launcher = [*mpich(1), *PESFARM, "run", write_job(pimd_job()), ":", "-n", "1"]
    started = Started(launcher=launcher, program=["sleep", "60"], env={"PESFARM_JOIN_SECONDS": "2"})
    assert "MPI did not start within 2 s" in started.finish(None, 30)


def test_workers_that_share_cores_are_warned_of():
    cores = len(os.sched_getaffinity(0))
    for settings, is_crowded in (
        ({"workers": 1}, False),
        ({"workers": 1, "threads": cores + 1}, True),
    ):
        found = run(pimd_job(steps=2), str(is_crowded), farm=settings)
        assert any("too few cores" in text for text in found.warnings) == is_crowded
