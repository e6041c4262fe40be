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
from typing import Any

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


class Cluster:
    def __init__(self, cluster: Any) -> None:
        self.cluster = cluster
        self._present: dict[str, bool] = {}  # the workers' addresses, and whether each is busy
        self._next_turn = 0.0

    def update_workers(self, present: dict[str, bool]) -> None:
        self._present = present

    def maintain(self, demand: int) -> list[str]:
        """Replace or add workers, at most once a second. Returns any warnings."""
        if time.monotonic() < self._next_turn:
            return []
        self._next_turn = time.monotonic() + 1
        scheduler = self.cluster.scheduler
        dask_worker.unbatch(*scheduler.stream_comms.values(), *scheduler.client_comms.values())
        return self._adjust(demand)

    def _adjust(self, demand: int) -> list[str]:
        raise NotImplementedError


class _Children(Cluster):
    """Workers that are our own child processes, directly or through srun."""

    def __init__(self, cluster: Any, commands: list[list[str]]) -> None:
        super().__init__(cluster)
        self._commands = commands
        self._processes = [self._spawn(command) for command in commands]
        self._restarts = 0

    @staticmethod
    def _spawn(command: list[str]) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, env=environment_for_children(1), start_new_session=True
        )

    def _adjust(self, demand: int) -> list[str]:
        if self._present:
            self._restarts = 0
        for index, process in enumerate(self._processes):
            if process.poll() is not None:
                self._restarts += 1
                if self._restarts > 3 * len(self._processes):
                    raise RunError(f"the Dask workers keep exiting (status {process.returncode})")
                process.communicate()
                self._processes[index] = self._spawn(self._commands[index])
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


class _Elastic(Cluster):
    def __init__(self, cluster: Any, command: list[str], jobs: WorkerJobs) -> None:
        super().__init__(cluster)
        self._command = command
        self._jobs = jobs

    def _adjust(self, demand: int) -> list[str]:
        workers = list(self.cluster.scheduler.workers.values())
        is_busy = {str(worker.name): self._present.get(worker.address, False) for worker in workers}
        return self._jobs.adjust(self._command, demand, is_busy)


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
    if settings.dask_workers == "elastic":
        jobs = WorkerJobs(slurm, settings, folder)
        undo.callback(jobs.close)
        return _Elastic(cluster, command, jobs)
    count = local_workers(settings) if is_local else 1
    children = _Children(cluster, [[*prefix, *command, "--lifeline"]] * count)
    undo.callback(children.close)
    return children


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
