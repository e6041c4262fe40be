"""Batch scripts, and SLURM's commands. Users' text is quoted wherever it goes."""

import math
import os
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from farm.errors import InputError
from farm.inputs.tables import SlurmSettings

LOG = "slurm.log"
_BEGIN, _END = "# --- settings", "# --- end of settings"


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


def warning_lead(seconds: float) -> int:
    """SLURM may warn up to a minute early, so a short limit needs a short lead."""
    return int(min(120, max(60.0, seconds) / 6))


def template(name: str) -> list[str]:
    here = Path(__file__).parent
    folder = here / "slurm" if (here / "slurm").is_dir() else here.parents[1] / "slurm"
    return (folder / f"{name}.sbatch").read_text().splitlines()


def fill(
    name: str,
    header: Sequence[str],
    modules: Sequence[str],
    variables: Mapping[str, Sequence[str]],
    arguments: Sequence[str],
) -> list[str]:
    """A script of slurm/, with its directives and its block of settings replaced."""
    lines = template(name)
    end = next(index for index, line in enumerate(lines) if line.startswith(_END))
    return [
        "#!/bin/bash -l" if modules else "#!/bin/bash",
        *header,
        "",
        _BEGIN,
        *(f"module load {shlex.quote(module)} || exit 1" for module in modules),
        *(f"{variable}=({shlex.join(words)})" for variable, words in variables.items()),
        f"set -- {shlex.join(arguments)}",
        *lines[end:],
    ]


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


def requeue_this_job(limit: int) -> None:
    """Call it last: SLURM ends the job at once."""
    job, restarts = os.environ.get("SLURM_JOB_ID"), int(os.environ.get("SLURM_RESTART_COUNT") or 0)
    if job is None:
        return
    if restarts >= limit:
        print(f"Not requeued: the limit of {limit} is reached. Submit the job again to go on.")
        return
    print(f"Saved at the time limit. Requeueing job {job} ({restarts + 1} of at most {limit}).")
    try:
        slurm_command("scontrol", "requeue", job)
    except InputError as error:
        print(f"{error}. Submit the job again to go on.")
