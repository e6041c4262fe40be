"""On a Dask cluster that is the user's own."""

import contextlib
import datetime
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest
from cryptography import x509
from support import pes
from support.jobs import python_engine
from support.programs import wait_until

import farm
from farm.backends.dask_keys import make_keys

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


@contextlib.contextmanager
def cluster_of(workers):
    with distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=False, **LOOPBACK
    ) as cluster:
        yield cluster


def farm_on(cluster, **settings):
    water, engine = farm.System.read("water.xyz"), python_engine("timed", seconds=0.02)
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


def test_a_node_whose_clock_is_behind_accepts_our_certificate():
    with contextlib.ExitStack() as undo:
        found = x509.load_pem_x509_certificate(
            (make_keys(None, undo) / "certificate.pem").read_bytes()
        )
    yesterday = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=1)
    assert found.not_valid_before_utc < yesterday
