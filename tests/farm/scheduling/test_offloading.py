"""Compiled walkers on MPI and Dask workers give the bits that they give on the coordinator."""

import itertools
import json
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import distributed
import numpy as np
import pytest
from support import diatomic
from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import Started, mpich, start_run

import farm
from drivers.common.rings.polymer import RingPolymer
from farm.backends.base import Arrival, Lost, Report
from farm.backends.local import Local
from farm.basics import stopping
from farm.child import wire
from farm.kernels.potential import predict
from farm.runs.job_file import load_job
from farm.scheduling import coordinator, offloading, walkers
from farm.scheduling.potentials import ON_THIS_WORKER
from farm.scheduling.remote_turns import TurnTaker

WATER = {"seed": 1, "system": {"geometry": "water.xyz"}, "engine": {"name": "qtip4pf"}}
RINGS = pimd_job({"name": "qtip4pf"}, beads=8, steps=3000, trajectory_every=70)
LEARNED = {"name": "learned", "training_points": 20, "terms": 100}
QCT = {"trajectories": 9, "timestep": "0.2 fs", "duration": "300 fs", "trajectory_every": 100}
JOBS = {
    "pimd": RINGS,
    "pimd-guided": pimd_job(steps=1500, correct_every=300) | {"guide": {"name": "qtip4pf"}},
    "mc": WATER | {"mc": {"temperature": "900 K", "chains": 3, "steps": 3000}},
    "pimc": WATER | {"pimc": {"temperature": "600 K", "beads": 4, "chains": 3, "steps": 300}},
    "qct-learned": WATER | {"guide": LEARNED, "qct": QCT},
}


class Workshop(Local):
    """Workers that run their walkers in this process, so that many drivers are quickly tried."""

    def __init__(self, launch, fates):
        super().__init__(launch, 2)
        self._taker, self._fates = TurnTaker({"threads": 2}, 1), fates

    def send_walkers(self, worker, launch, packed, timeout):
        try:
            outcome = wire.RESULT, self._taker.take(packed), 0.01
        except farm.RunError as error:
            outcome = wire.FAILED, str(error), "", 0.0
        fate = self._fates.pop(0) if self._fates else None
        if fate == "crashes":
            outcome = wire.FAILED, "out of luck", "", 0.0
        events = [Report(worker, [outcome], True)]
        self._arrivals += [Lost(worker), Arrival(worker, "again")] if fate == "lost" else events


def lent(monkeypatch, job, *fates):
    with monkeypatch.context() as patch:
        patch.setattr(coordinator, "start_backend", lambda launch, *_: Workshop(launch, [*fates]))
        patch.setattr(walkers, "_SLICE_SECONDS", 0.001)
        patch.setattr(offloading, "_SHORTEST", 0.003)
        patch.setattr(offloading, "_LONGEST", 0.003)
        return run(job, "lent", farm__backend="dask")


@pytest.fixture
def coordinator_waits(monkeypatch):
    """It would otherwise finish a short stage by itself, whenever the workers are slow to come."""
    monkeypatch.setattr(walkers, "_BRIEF_SECONDS", 0.0)


def share(found):
    cost = found.summary["farm"]
    away = cost["compiled_seconds_on_workers"]
    return away / (away + cost["compiled_seconds_here"])


def assert_alike(one, other):
    results, files = [], []
    for folder in map(Path, (one, other)):
        results.append(json.loads((folder / "summary.json").read_text())["results"])
        files.append({own.name: own.read_bytes() for own in folder.glob("trajectories/*")})
    assert results[0] == results[1] and files[0] == files[1]


@pytest.mark.slow_for("beta")
@pytest.mark.parametrize("name", [*JOBS, "beta"])
def test_every_driver_gives_the_same_bits_on_workers(monkeypatch, coordinator_waits, name):
    job = JOBS.get(name) or diatomic.beta_job(substitute={"H": "D"}, precision="30 permil")
    found, plain = lent(monkeypatch, job), run(job)
    assert share(found) > 0 and "cannot" not in Path("lent/run.log").read_text()
    assert found.summary["farm"]["computed"] == plain.summary["farm"]["computed"]
    assert_alike("lent", "run")


def test_the_turns_of_lost_and_failing_workers_are_taken_again(monkeypatch):
    found = lent(monkeypatch, RINGS, None, "lost", None, "crashes", None, "crashes")
    assert any("cannot run the compiled work" in text for text in found.warnings)
    run(RINGS)
    assert_alike("lent", "run")


def test_a_walkers_own_error_comes_back_as_it_is(monkeypatch):
    with pytest.raises(farm.RunError, match="blew up"):
        lent(monkeypatch, pimd_job({"name": "qtip4pf"}, timestep="20 fs", steps=3000))
    assert "cannot run" not in Path("lent/run.log").read_text()


def test_walkers_that_cannot_be_pickled_stay_on_the_coordinator(monkeypatch):
    monkeypatch.setattr(RingPolymer, "__getstate__", lambda _: threading.Lock(), raising=False)
    assert share(lent(monkeypatch, RINGS)) == 0


def test_a_compiled_engine_does_without_workers_that_cannot_be_had(monkeypatch):
    monkeypatch.setattr(walkers, "_SLICE_SECONDS", 0.001)
    found = run(RINGS, farm={"dask_workers": "elastic"})
    assert found.status == "finished" and any("does all the work" in own for own in found.warnings)


def test_a_surface_and_the_one_under_it_travel_and_its_notes_come_back(
    monkeypatch, coordinator_waits
):
    small = {"points": 30, "max_energy": "10 kcal/mol", "test_points": 0}
    run(WATER | {"engine": python_engine(), "guide": WATER["engine"], "imls": small}, "fit")
    job = WATER | {"engine": {"name": "imls", "file": "fit/surface.h5"}}
    job["pimc"] = {"temperature": "9000 K", "beads": 1, "chains": 2, "steps": 500}
    loaded = load_job(job)
    engine, x = loaded.engine, loaded.system.positions[None]
    potential = engine.potential_over(engine.zeroth_order()[0].potential(loaded.system))
    code = (
        "import pickle, sys; from farm.kernels.potential import predict\n"
        "print(float(predict(*pickle.load(sys.stdin.buffer))[0][0]))"
    )
    there = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps((potential, x))
    )
    assert np.array_equal([float(there)], predict(potential, x)[0])
    found = lent(monkeypatch, job)
    assert share(found) > 0 and any("far from its data" in text for text in found.warnings)


def test_a_run_that_stops_with_its_walkers_away_resumes_from_whole_states(
    monkeypatch, coordinator_waits
):
    take, taken = Workshop.send_walkers, itertools.count()

    def lend(*arguments):
        take(*arguments)
        if next(taken) == 6:
            stopping.request("a signal")

    monkeypatch.setattr(Workshop, "send_walkers", lend)
    with pytest.raises(farm.Stopped):
        lent(monkeypatch, RINGS)
    assert farm.load("lent").summary["farm"]["computed"] > 0
    assert run(RINGS, "lent").summary["farm"]["computed"] < run(RINGS).summary["farm"]["computed"]
    assert_alike("lent", "run")


def test_mpi_ranks_give_the_same_bits():
    job = write_job(pimd_job({"name": "qtip4pf"}, beads=8, steps=100_000, trajectory_every=5000))
    output = start_run(job, "mpich", 2).finish()
    assert "on the workers" in output and "2 (mpi)" in output and "cannot" not in output
    run(job)
    assert_alike("job-run", "run")


def test_a_guide_that_is_a_program_runs_on_the_workers_too():
    guide = python_engine("timed", seconds=0.0005)
    job = pimd_job(steps=400, correct_every=100, quiet_every=0) | {"guide": guide}
    Path("run.py").write_text(
        "import farm\nfrom farm.scheduling import walkers\n"
        "walkers._SLICE_SECONDS, walkers._BRIEF_SECONDS = 0.001, 0.0\n"
        f"farm.run({job | {'farm': {'report': False}}!r}, 'lent')\n"
    )
    Started("run.py", program=[sys.executable], launcher=mpich(3)).finish()
    assert share(farm.load("lent")) > 0.2 and "cannot" not in Path("lent/run.log").read_text()
    run(job)
    assert_alike("lent", "run")


def test_a_guide_that_fails_on_the_workers_alone_stays_on_the_coordinator(monkeypatch):
    def lacks_a_licence():
        raise farm.RunError("the guide failed: no licence")

    job = pimd_job(steps=40, correct_every=10, quiet_every=0) | {"guide": python_engine(depth=0.09)}
    monkeypatch.setattr(ON_THIS_WORKER, "check", lacks_a_licence)
    found = lent(monkeypatch, job)
    ON_THIS_WORKER.close()
    assert any("no licence" in text for text in found.warnings)
    assert found.results == run(job).results


def test_dask_workers_give_the_same_bits(monkeypatch, coordinator_waits):
    monkeypatch.setattr(walkers, "_SLICE_SECONDS", 0.001)
    job = pimd_job({"name": "qtip4pf"}, beads=8, steps=60_000, trajectory_every=5000)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        found = run(job, "lent", farm={"scheduler": cluster.scheduler_address, "workers": 1})
    assert share(found) > 0 and found.summary["farm"]["backend"] == "dask"
    run(job)
    assert_alike("lent", "run")


@pytest.mark.validate
@pytest.mark.parametrize("backend", ["mpich", "open-mpi", "dask"])
def test_two_workers_do_most_of_the_work(backend):
    job = write_job(pimd_job({"name": "qtip4pf"}, beads=16, steps=500_000, lambdas=5))
    start_run(job, backend, 2).finish()
    print(f"\n{backend}: {share(found := farm.load('job-run')):.1%}", found.summary["farm"])
    assert share(found) > 0.65
    run(job)
    assert_alike("job-run", "run")
