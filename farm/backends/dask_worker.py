"""What runs on a Dask worker, and the program that our own clusters start as their workers."""

import argparse
import asyncio
import functools
import logging
import os
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask
import distributed
from distributed.utils import sync

from farm.backends.base import Gpus, Launch, Outcome, Task
from farm.backends.machine import own_cores, own_gpus, own_memory
from farm.backends.process import EngineProcess

# Dask's HTTP servers have no TLS, so they get no pages, and stay on loopback.
PRIVATE = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
}
LOOPBACK = "127.0.0.1"
_ALIVE = ("running", "paused", "closing_gracefully")  # a worker's status
_ASKING_SECONDS = 30.0  # how often a worker asks whether the owners of its idle engines are alive

_idle: dict[tuple[str, int, str], EngineProcess] = {}


class Hardware(NamedTuple):
    cores: frozenset[int] = frozenset()
    gpus: Gpus = Gpus()
    memory: int = 0


@dataclass
class Chunk:
    """Not a tuple, so that Dask does not search it for futures."""

    engine: tuple[str, int, str]  # the farm's Dask client, the worker's slot, and the calculator
    launch: Launch
    tasks: list[Task]
    timeout: float


def run(chunk: Chunk) -> list[Outcome]:
    worker = distributed.get_worker()
    _start_reaper(worker)
    process = _idle.pop(chunk.engine, None) or EngineProcess(chunk.launch)
    process.assign(chunk.launch.share)
    task = worker.state.tasks[worker.get_current_task()]
    finished: list[Outcome] = []
    for outcomes in process.run(chunk.tasks, chunk.timeout):
        finished += outcomes
        if task.state == "cancelled":
            process.close()
    _idle[chunk.engine] = process
    return finished


def describe(dask_worker: Any) -> tuple[Hardware, list[str]]:
    """What it sees, and the keys of the tasks that it has begun. Dask passes the worker by name."""
    begun = [task.key for task in dask_worker.state.executing]
    return Hardware(own_cores(), own_gpus(), own_memory()), begun


def forget(farm: str) -> None:
    """End the idle engines of one farm."""
    for engine in list(_idle):
        if engine[0] == farm and (process := _idle.pop(engine, None)):
            process.close()


def _is_connected(worker: Any, client: str) -> bool:
    try:
        events = sync(worker.loop, worker.scheduler.events, topic=client, callback_timeout=60)
    except TimeoutError:  # the scheduler is busy, and is asked again later
        return True
    except (OSError, RuntimeError):
        return False
    return bool(events) and events[-1][1]["action"] != "remove-client"


@functools.cache
def _start_reaper(worker: Any) -> None:
    """The workers of someone else's cluster outlive a killed coordinator. Its engines must not."""

    def reap() -> None:
        while worker.status.name in _ALIVE:
            time.sleep(_ASKING_SECONDS)
            for farm in {engine[0] for engine in list(_idle)}:
                if not _is_connected(worker, farm):
                    forget(farm)

    threading.Thread(target=reap, daemon=True).start()


def unbatch(*streams: Any) -> None:
    """Dask holds a message back for up to 10 ms, to batch it. Ours are batches already."""
    for stream in streams:
        stream.interval = 0


def security(keys: Path) -> Any:
    """TLS for every role, from the folder of one run's keys."""
    certificate, key = str(keys / "certificate.pem"), str(keys / "key.pem")
    files = {"tls_ca_file": certificate}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    return distributed.Security(require_encryption=True, **files)


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


async def _serve(options: argparse.Namespace) -> None:
    worker = await distributed.Worker(
        options.scheduler,
        name=options.name,
        nthreads=1,
        memory_limit=0,
        security=security(options.keys),
        protocol="tls",
        host=LOOPBACK if options.loopback else None,
        interface=options.interface,
        dashboard_address=f"{LOOPBACK}:0",
        death_timeout=120,
    )
    unbatch(worker.batched_stream)
    while worker.status.name in _ALIVE:
        await asyncio.sleep(0.25)
    os._exit(0)  # without waiting for a task, whose engine ends with this process


def main() -> None:
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    parser = argparse.ArgumentParser()
    parser.add_argument("scheduler")
    parser.add_argument("keys", type=Path)
    parser.add_argument("--name")
    parser.add_argument("--interface")
    parser.add_argument("--loopback", action="store_true")
    parser.add_argument("--lifeline", action="store_true", help="exit when standard input closes")
    options = parser.parse_args()
    if options.lifeline:
        threading.Thread(target=_exit_with_parent, daemon=True).start()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with dask.config.set(PRIVATE):
        asyncio.run(_serve(options))


if __name__ == "__main__":
    main()
