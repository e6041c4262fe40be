"""The batch scripts that `submit` fills in. Users' text is quoted wherever it goes."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from farm.backends.slurm import slurm_command
from farm.basics.errors import InputError

LOG = "slurm.log"
_BEGIN, _END = "# --- settings", "# --- end of settings"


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


def requeue_this_job(limit: int) -> None:
    """Call it last: SLURM ends the job at once."""
    job = os.environ.get("SLURM_JOB_ID")
    restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)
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
