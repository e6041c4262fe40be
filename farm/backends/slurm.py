"""SLURM's directives and commands. Users' text is quoted wherever it goes."""

import math
import os
import re
import shlex
import socket
import subprocess
from collections.abc import Sequence
from pathlib import Path

from farm.basics.errors import InputError
from farm.inputs.tables import FarmSettings, SlurmSettings


def _directive(option: str) -> str:
    """sbatch reads these lines itself: it knows quotes and backslashes, but expands nothing."""
    if not option.isprintable():
        raise InputError(f"SLURM cannot take a line break or control character in {option!r}")
    name, equals, value = option.partition("=")
    if shlex.quote(value) != value and equals:
        value = '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return f"#SBATCH {name}{equals}{value}"


def directives(slurm: SlurmSettings, name: str, cores: int, log: Path) -> list[str]:
    if "\\" in str(log):
        raise InputError(f"SLURM cannot write to a path with a backslash: {log}")
    minutes = math.ceil(slurm.time / 60)
    values = {
        "job-name": name,
        "nodes": slurm.nodes,
        "ntasks": slurm.ntasks,
        "cpus-per-task": cores,
        "time": f"{minutes // 60}:{minutes % 60:02}:00",
        "partition": slurm.partition,
        "account": slurm.account,
        "output": str(log.absolute()).replace("%", "%%"),
        "open-mode": "append",
    }
    options = [f"--{key}={value}" for key, value in values.items() if value is not None]
    return [_directive(option) for option in [*options, *slurm.directives]]


def slurm_command(*command: str, text: str = "") -> str:
    try:
        done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)
    except FileNotFoundError:
        raise InputError(
            f"cannot find {command[0]}; is this a SLURM cluster's login node?"
        ) from None
    except subprocess.TimeoutExpired:
        raise InputError(f"{command[0]} did not answer within 5 minutes") from None
    if done.returncode:
        raise InputError(f"{command[0]} refused: {done.stderr.strip()}")
    return done.stdout.strip()


def sbatch(lines: Sequence[str], *flags: str) -> str:
    return slurm_command("sbatch", *flags, text="\n".join([*lines, ""]))


def allocated_hosts() -> list[str]:
    """Those of the allocation that this process is in, if any."""
    names = os.environ.get("SLURM_JOB_NODELIST")
    return slurm_command("scontrol", "show", "hostnames", names).split() if names else []


def this_node() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def has_default_mpi() -> bool:
    """Whether plain srun can start MPI ranks."""
    if chosen := os.environ.get("SLURM_MPI_TYPE"):
        return chosen != "none"
    configuration = slurm_command("scontrol", "show", "config")
    return not re.search(r"^MpiDefault += (none|\(null\))", configuration, re.MULTILINE)


def request_for(
    workers: int, farm: FarmSettings, slurm: SlurmSettings
) -> tuple[SlurmSettings, int]:
    """An allocation for so many workers, and the cores of each of its tasks.

    A worker on one node is one task. One that has several nodes has a task for each rank.
    """
    sizes = {"ntasks": workers}
    cores = farm.cores
    more = []
    if farm.nodes > 1:
        sizes = {"nodes": workers * farm.nodes, "ntasks": workers * farm.ranks}
        cores = farm.threads
        more.append(f"--ntasks-per-node={farm.ranks // farm.nodes}")
    if farm.gpus:
        more.append(f"--gpus-per-{'node' if farm.nodes > 1 else 'task'}={farm.gpus // farm.nodes}")
    return slurm.model_copy(update=sizes | {"directives": [*more, *slurm.directives]}), cores
