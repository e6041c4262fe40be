"""On a Dask cluster that is the user's own."""

import contextlib
import datetime
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import psutil
import pytest
from cryptography import x509
from support import pes
from support.jobs import pimd_job, python_engine, write_job
from support.programs import Started, lines_in, wait_until

import farm
from farm.backends import dask_worker
from farm.backends.dask_keys import make_keys

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


@contextlib.contextmanager
def cluster_of(workers):
    with distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=False, **LOOPBACK
    ) as cluster:
        yield cluster


def farm_on(cluster, ledger="", **settings):
    water = farm.System.read("water.xyz")
    engine = python_engine("timed", seconds=0.02, ledger=str(ledger))
    return farm.Farm(water, engine, scheduler=cluster.scheduler_address, **settings)


def evaluate(workers, count):
    water = farm.System.read("water.xyz")
    x = water.positions + np.random.default_rng().normal(0, 0.05, (count, 3, 3))
    assert workers.evaluate(x).energies == pytest.approx([pes.morse(0, own)[0] for own in x])


def test_a_paused_workers_tasks_go_elsewhere():
    with cluster_of(2) as cluster, farm_on(cluster) as workers:
        evaluate(workers, 8)
        paused = cluster.workers[0]
        paused.memory_manager.memory_pause_fraction = False  # or else it would resume at once
        cluster.loop.add_callback(setattr, paused, "status", distributed.Status.paused)
        wait_until(lambda: paused.status == distributed.Status.paused)
        evaluate(workers, 20)


def test_an_adaptive_cluster_grows_from_nothing():
    with cluster_of(0) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        with farm_on(cluster, worker_wait="20 s") as workers:
            evaluate(workers, 100)
            assert workers.cost["workers"] >= 2


def test_two_runs_take_different_workers():
    with cluster_of(2) as cluster, farm_on(cluster, workers=1) as one:
        with farm_on(cluster, workers=1) as two, ThreadPoolExecutor(2) as threads:
            list(threads.map(evaluate, [one, two], [120, 120]))
        counts = [own.state.executed_count for own in cluster.workers.values()]
        assert min(counts) > max(counts) / 3


def engine_processes():
    return {int(line.split()[1]) for line in lines_in("ledger")}


def test_an_idle_engine_lives_as_long_as_its_coordinator(here, monkeypatch):
    monkeypatch.setattr(dask_worker, "_ASKING_SECONDS", 0.1)
    with cluster_of(1) as cluster:
        with farm_on(cluster, here / "ledger") as workers:
            evaluate(workers, 1)
            time.sleep(1)
            evaluate(workers, 1)
        (first,) = engine_processes()
        job = pimd_job(python_engine("timed", ledger=str(here / "ledger")), steps=10**6)
        job["farm"] = {"scheduler": cluster.scheduler_address}
        with Started("run", write_job(job)) as started:  # it is killed at the end of the block
            (second,) = started.until(lambda: engine_processes() - {first})
        wait_until(lambda: not psutil.pid_exists(second), 20)


def test_a_node_whose_clock_is_behind_accepts_our_certificate():
    with contextlib.ExitStack() as undo:
        found = x509.load_pem_x509_certificate(
            (make_keys(None, undo) / "certificate.pem").read_bytes()
        )
    yesterday = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=1)
    assert found.not_valid_before_utc < yesterday
