"""The Dask clusters that we start: on this machine, in an allocation, or as SLURM jobs."""

import contextlib
import logging
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import dask
import distributed
import psutil

from farm.backends import dask_worker
from farm.backends.dask_keys import make_keys
from farm.backends.dask_worker import LOOPBACK
from farm.backends.elastic import WorkerJobs
from farm.backends.machine import environment_for_children, local_workers
from farm.backends.slurm import allocated_hosts
from farm.basics import stopping
from farm.basics.errors import InputError, RunError
from farm.inputs.tables import FarmSettings, SlurmSettings


def is_address(scheduler: str) -> bool:
    return re.fullmatch(r"\w+://.+|[^/]+:\d+", scheduler) is not None


def wait_for_file(path: Path, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not path.exists():
        if time.monotonic() > deadline:
            raise InputError(f"farm.scheduler: there is no scheduler file {path}")
        stopping.check()
        time.sleep(0.2)


class _Children:
    """Workers that are our own child processes, directly or through srun."""

    def __init__(self, command: list[str], count: int) -> None:
        self._command = command
        self._processes = [self._spawn() for _ in range(count)]
        self._restarts = 0

    def _spawn(self) -> "subprocess.Popen[bytes]":
        environment = environment_for_children(1)
        return subprocess.Popen(
            self._command, stdin=subprocess.PIPE, env=environment, start_new_session=True
        )

    def adjust(self, demand: int, is_busy: dict[str, bool]) -> list[str]:
        if is_busy:  # some worker has joined
            self._restarts = 0
        for index, process in enumerate(self._processes):
            if process.poll() is not None:
                self._restarts += 1
                if self._restarts > 3 * len(self._processes):
                    raise RunError(f"the Dask workers keep exiting (status {process.returncode})")
                process.communicate()
                self._processes[index] = self._spawn()
        return []

    def close(self) -> None:
        for process in self._processes:
            assert process.stdin is not None
            process.stdin.close()
        for process in self._processes:
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


class Cluster(NamedTuple):
    cluster: Any  # Dask's own, which holds the scheduler
    workers: _Children | WorkerJobs

    def maintain(self, demand: int, busy: set[str]) -> list[str]:
        """Replace or add workers. `busy` has the addresses of those at work. Returns warnings."""
        scheduler = self.cluster.scheduler
        dask_worker.unbatch(*scheduler.stream_comms.values(), *scheduler.client_comms.values())
        present = list(dict.values(scheduler.workers))  # in one step, since its thread changes them
        is_busy = {str(worker.name): worker.address in busy for worker in present}
        return self.workers.adjust(demand, is_busy)


def start(
    settings: FarmSettings, slurm: SlurmSettings, folder: Path, undo: contextlib.ExitStack
) -> Cluster:
    """Start the scheduler in this process, and the workers. `undo` ends them."""
    is_local = settings.dask_workers == "local"
    if settings.interface and settings.interface not in psutil.net_if_addrs():
        names = ", ".join(psutil.net_if_addrs())
        raise InputError(f"farm.interface: there is no '{settings.interface}' here, only {names}")
    # It would print a traceback for each worker that we end.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    undo.enter_context(dask.config.set(dask_worker.PRIVATE))
    keys = make_keys(None if is_local else folder, undo)
    network = ["--interface", settings.interface] if settings.interface else []
    prefix = _srun(settings) if settings.dask_workers == "srun" else []
    if settings.dask_workers == "elastic" and not settings.workers:
        raise InputError("farm.workers: give the largest number of elastic workers")
    cluster = distributed.LocalCluster(
        n_workers=0,
        host=LOOPBACK if is_local else None if settings.interface else _own_address(),
        interface=None if is_local else settings.interface,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        protocol="tls://",
        security=dask_worker.security(keys),
        silence_logs=logging.CRITICAL,
    )
    undo.callback(cluster.close)
    command = [sys.executable, "-P", "-m", dask_worker.__name__, cluster.scheduler_address]
    command += [str(keys), *(["--loopback"] if is_local else network)]
    workers: _Children | WorkerJobs
    if settings.dask_workers == "elastic":
        workers = WorkerJobs(command, slurm, settings, folder)
    else:
        count = local_workers(settings) if is_local else 1
        workers = _Children([*prefix, *command, "--lifeline"], count)
    undo.callback(workers.close)
    return Cluster(cluster, workers)


def _own_address() -> str:
    """That of the default route, or of this host's name on a node that has no route out."""
    with warnings.catch_warnings(action="ignore"):
        return str(distributed.utils.get_ip())


def _srun(settings: FarmSettings) -> list[str]:
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError('farm.dask_workers = "srun" needs an allocation; use pesfarm submit')
    tasks = [f"--ntasks={settings.workers}"] if settings.workers else []
    # The others go on when one worker dies, or one node.
    going_on = ["--kill-on-bad-exit=0", "--wait=0", "--no-kill"]
    cores = [f"--cpus-per-task={settings.cores}"]
    if settings.nodes > 1:  # each worker is on the first of its nodes, beside its program's ranks
        hosts = allocated_hosts()
        firsts = hosts[:: settings.nodes][: settings.workers or len(hosts) // settings.nodes]
        tasks = [f"--{key}={len(firsts)}" for key in ("nodes", "ntasks")]
        tasks += ["--ntasks-per-node=1", f"--nodelist={','.join(firsts)}"]
        cores = [f"--cpus-per-task={settings.cores_per_node}", "--overlap"]
    return ["srun", *tasks, *cores, "--mpi=none", "--export=ALL", *going_on]
