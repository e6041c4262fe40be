"""The Dask clusters that we start: on this machine, in an allocation, or as SLURM jobs.

Dask runs whatever a client sends, so each cluster has its own TLS keys that only the owner reads.
"""

import contextlib
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import dask
import distributed
import psutil

from farm.backends import dask_worker
from farm.backends.dask_worker import LOOPBACK
from farm.backends.machine import environment_for_children, local_workers
from farm.backends.slurm import directives, sbatch
from farm.basics import stopping
from farm.basics.errors import InputError, RunError
from farm.basics.files import PARTIAL
from farm.inputs.tables import FarmSettings, SlurmSettings

_SPARE_SECONDS = 60.0  # an elastic worker that was not needed for this long is given back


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

    def take_roll(self, present: dict[str, bool]) -> None:
        self._present = present

    def maintain(self, demand: int) -> None:
        """Replace or add workers, at most once a second."""
        if time.monotonic() > self._next_turn:
            self._next_turn = time.monotonic() + 1
            self._adjust(demand)
            scheduler = self.cluster.scheduler
            dask_worker.unbatch(*scheduler.stream_comms.values(), *scheduler.client_comms.values())

    def _adjust(self, demand: int) -> None:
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

    def _adjust(self, demand: int) -> None:
        if self._present:
            self._restarts = 0
        for index, process in enumerate(self._processes):
            if process.poll() is not None:
                self._restarts += 1
                if self._restarts > 3 * len(self._processes):
                    raise RunError(f"the Dask workers keep exiting (status {process.returncode})")
                process.communicate()
                self._processes[index] = self._spawn(self._commands[index])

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
    """One SLURM job for each worker, as many as there is work for."""

    def __init__(self, cluster: Any, limit: int) -> None:
        super().__init__(cluster)
        self._limit, self._wanted, self._needed_at = limit, 0, 0.0

    def _adjust(self, demand: int) -> None:
        demand, now = min(demand, self._limit), time.monotonic()
        if demand >= self._wanted:
            self._wanted, self._needed_at = demand, now
        elif now - self._needed_at > _SPARE_SECONDS:
            self._wanted, self._needed_at = max(demand, 1), now
            workers = self.cluster.scheduler_info["workers"]
            busy = {
                workers[a]["name"] for a, works in self._present.items() if works and a in workers
            }
            spare = [name for name in self.cluster.worker_spec if name not in busy]
            surplus = len(self.cluster.worker_spec) - self._wanted
            self.cluster.sync(self.cluster.scale_down, spare[: max(surplus, 0)])
        # A worker whose job has ended stays in the specification, and `scale` submits it again.
        if len(self.cluster.workers) < (jobs := max(self._wanted, len(self.cluster.worker_spec))):
            self.cluster.scale(jobs=jobs)


def _make_keys(parent: Path | None, undo: contextlib.ExitStack) -> Path:
    keys = Path(tempfile.mkdtemp(PARTIAL, ".pesfarm-keys-", parent)).absolute()  # mode 700
    undo.callback(shutil.rmtree, keys, ignore_errors=True)
    fresh = distributed.Security.temporary()
    for name, text in (("certificate.pem", fresh.tls_ca_file), ("key.pem", fresh.tls_worker_key)):
        (keys / name).touch(mode=0o600)
        (keys / name).write_text(text)
    return keys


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
    keys = _make_keys(None if is_local else folder, undo)
    network = ["--interface", settings.interface] if settings.interface else []
    arguments = [str(keys), *(["--loopback"] if is_local else network)]
    options = {
        "protocol": "tls://",
        "security": dask_worker.security(keys),
        "silence_logs": logging.CRITICAL,
    }
    if settings.dask_workers == "elastic":
        return _start_elastic(settings, slurm, folder, options, arguments, undo)
    prefix = [] if is_local else _srun(settings)
    cluster = distributed.LocalCluster(
        n_workers=0,
        host=LOOPBACK if is_local else None if settings.interface else distributed.utils.get_ip(),
        interface=None if is_local else settings.interface,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        **options,
    )
    undo.callback(cluster.close)
    command = [*prefix, *_worker_command(cluster.scheduler_address), *arguments, "--lifeline"]
    children = _Children(cluster, [command] * (local_workers(settings) if is_local else 1))
    undo.callback(children.close)
    return children


def _worker_command(scheduler: str) -> list[str]:
    return [sys.executable, "-P", "-m", dask_worker.__name__, scheduler]


def _srun(settings: FarmSettings) -> list[str]:
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError('farm.dask_workers = "srun" needs an allocation; use pesfarm submit')
    tasks = [f"--ntasks={settings.workers}"] if settings.workers else []
    # The others go on when one worker dies.
    return ["srun", *tasks, f"--cpus-per-task={settings.threads}", "--mpi=none", "-K0", "--wait=0"]


def _start_elastic(
    settings: FarmSettings,
    slurm: SlurmSettings,
    folder: Path,
    options: dict[str, Any],
    arguments: list[str],
    undo: contextlib.ExitStack,
) -> Cluster:
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob

    if not settings.workers:
        raise InputError("farm.workers: give the largest number of elastic workers")
    one_task = slurm.model_copy(update={"nodes": 1, "ntasks": 1})
    header = directives(one_task, "pesfarm-worker", settings.threads, folder / "workers.log")
    sbatch(["#!/bin/bash", *header, "true"], "--test-only")

    class Job(SLURMJob):  # type: ignore[misc]
        def job_script(self) -> str:
            """Written here, because dask-jobqueue does not quote paths."""
            command = [*_worker_command(self.scheduler), *arguments, "--name", str(self.name)]
            modules = [shlex.join(["module", "load", name]) for name in slurm.modules]
            lines = ["#!/bin/bash -l" if modules else "#!/bin/bash", *header, *modules]
            return "\n".join([*lines, "exec " + shlex.join(command), ""])

    cluster = SLURMCluster(
        job_cls=Job,
        cores=1,
        memory="1 GB",  # required, but not used in our script
        interface=settings.interface,
        scheduler_options={"dashboard_address": f"{LOOPBACK}:0", "dashboard": False},
        **options,
    )
    undo.callback(cluster.close)
    return _Elastic(cluster, settings.workers)
