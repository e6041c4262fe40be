"""Jobs whose workers run a real MPI program."""

import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pytest

import farm
from support.jobs import write_job
from support.programs import lines_in, wait_until

FRAMES = 40


class Rank(NamedTuple):
    size: str
    host: str
    cores: str
    gpus: str
    pid: str


def large_job(seconds=0.05, **settings):
    Path("frames.xyz").write_text(
        "".join(f"2\n\nH 0 0 0.1\nH 0.2 0 {0.8 + 0.01 * n}\n" for n in range(FRAMES))
    )
    client, ledger = Path(__file__).with_name("mpi_client.py"), Path("ledger").absolute()
    words = [sys.executable, str(client), f"{ledger.parent}/./ledger", "{address}", str(seconds)]
    return write_job(
        {
            "system": {"geometry": "frames.xyz"},
            "engine": {"name": "socket", "command": words},
            "evaluate": {"gradients": False},
            "farm": {"report": False, "retries": 0} | settings,
        }
    )


def programs():
    """The ranks of each program that ran. Its energies were right, and none of it is left."""
    found = defaultdict(list)
    for address, *fields in map(str.split, lines_in("ledger")):
        found[address].append(Rank(*fields))
    lengths = (0.8 + 0.01 * np.arange(FRAMES)) ** 2 + 0.05
    energies = farm.load("job-run").data["energies"]
    assert energies == pytest.approx(0.005 * lengths / 0.52917721**2, rel=1e-7)
    pids = [int(rank.pid) for ranks in found.values() for rank in ranks]
    wait_until(lambda: not any(map(_is_alive, pids)), 20)
    return list(found.values())


def _is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
