"""The farm's own cost, beside its peers'. Our side has checkpoints, and a cache when farmed."""

import subprocess
import sys
import time
import uuid
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from support import peer, pes
from support.jobs import pimd_job, python_engine, run
from support.programs import mpich, need

import farm

BATCH = 16


def compared(ours, theirs, name):
    times = f"{1e6 * ours:.1f} µs, against {1e6 * theirs:.0f} µs in {name}"
    return f"{times}: {theirs / ours:.1f} times faster"


def _our_step(engine, steps, workers):
    job = pimd_job(engine, "water-dimer.xyz", beads=16, lambdas=1, harmonic_start=False)
    run(job, "warm")
    return (
        run(job, pimd__steps=steps, farm__workers=workers).summary["farm"]["farm_seconds"] / steps
    )


def _i_pi_seconds(steps, mode, **options):
    """With two clients that do nothing, if there is a `mode` of reaching them."""
    masses, name = farm.System.read("water-dimer.xyz").masses, uuid.uuid4().hex
    xml = peer.write_input("water-dimer.xyz", masses, 16, steps, mode, name, **options)
    server, client = [need("i-pi"), xml], [need("i-pi-driver-py"), "-m", "dummy"]
    if mode == "mpi":
        server = [*mpich(1), *server, ":", "-n", "2", *client, "--mpi"]
    started, clients, quiet = time.perf_counter(), [], {"stdout": subprocess.DEVNULL}
    with subprocess.Popen(server, **quiet) as process:
        for _ in range(2 if mode in ("unix", "shm") else 0):
            peer.wait_for_server(name)
            flags = ["-u", "-a", name, *(["--shm"] if mode == "shm" else [])]
            clients.append(subprocess.Popen([*client, *flags], **quiet))
    seconds = time.perf_counter() - started
    assert process.returncode == 0
    for own in clients:
        own.wait()
    return seconds


def _i_pi_step(mode=None, **options):
    """The difference of two runs, which leaves out its start."""
    short, long = (_i_pi_seconds(steps, mode, **options) for steps in (100, 1100))
    return (long - short) / 1000


def pimd_compiled():
    return compared(_our_step({"name": "qtip4pf"}, 200_000, 1), _i_pi_step(), "i-PI")


def pimd_farmed():
    """Beside the fastest of i-PI's transports, each with half the beads in a message."""
    theirs = {mode: _i_pi_step(mode, batch=8) for mode in ("unix", "shm", "mpi")}
    theirs["unix, a bead at a time"] = _i_pi_step("unix")
    ours, best = _our_step(python_engine("trivial"), 5000, 2), min(theirs, key=theirs.get)
    return compared(ours, theirs[best], f"i-PI by {best}")


def per_request(evaluate, seconds=3.0):
    rng, count = np.random.default_rng(0), 0
    for _ in range(20):
        evaluate(rng.random((BATCH, 6, 3)))
    started = time.perf_counter()
    while time.perf_counter() - started < seconds:
        evaluate(rng.random((BATCH, 6, 3)))
        count += BATCH
    return (time.perf_counter() - started) / count


def ours(**settings):
    dimer = farm.System.read("water-dimer.xyz")
    with farm.Farm(
        dimer, python_engine("trivial"), workers=2, cache="cache", **settings
    ) as workers:
        return per_request(workers.evaluate)


def theirs(executor, **options):
    def evaluate(batch):
        futures = [executor.submit(pes.trivial, (), x, **options) for x in batch]
        return executor.gather(futures) if options else [future.result() for future in futures]

    return per_request(evaluate)


def requests_local():
    with ProcessPoolExecutor(2) as executor:
        peers = theirs(executor)
    return compared(ours(), peers, "ProcessPoolExecutor")


def requests_mpi():
    def launched(*arguments):
        return float(subprocess.check_output([*mpich(3), sys.executable, *arguments]))

    peers = launched("-m", "mpi4py.futures", "-m", __name__, "theirs")
    own = launched("-m", __name__, "ours")
    return compared(own, peers, "mpi4py.futures")


def requests_dask():
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        peers = theirs(client, pure=False)
    return compared(ours(backend="dask"), peers, "Client.submit")


if __name__ == "__main__":  # under mpiexec
    from mpi4py.futures import MPIPoolExecutor

    if sys.argv[1] == "ours":
        print(ours())
    else:
        with MPIPoolExecutor() as pool:
            print(theirs(pool))
