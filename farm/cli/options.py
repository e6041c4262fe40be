"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from farm.runs.driver import Job

PATH = click.Path(path_type=Path)

job = click.argument("job_file", metavar="JOB.toml", type=PATH)
out = click.option("--out", type=PATH, metavar="DIR", help="The run folder. [default: JOB-run]")
backend = click.option(
    "--backend",
    type=click.Choice(["serial", "local", "mpi", "dask"], case_sensitive=False),
    help="Where the workers run.",
)
overrides = click.option(
    "--set", "overrides", multiple=True, metavar="TABLE.KEY=VALUE", help="Override a key."
)


class Counts(click.ParamType):  # type: ignore[type-arg]
    name = "N,N,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> list[int]:
        parts = [part.strip() for part in str(value).split(",")]
        if not all(part.isdecimal() and 0 < int(part[:9]) <= 100_000 for part in parts):
            self.fail(f"write counts from 1 to 100000, such as 1,2,4, not {value!r}")
        return sorted({int(part) for part in parts})


def read_job(path: Path, texts: tuple[str, ...], flags: dict[str, Any]) -> Job:
    """`flags` are further overrides, of which those not given are None."""
    from farm.runs.job_file import load_job, parse_override

    given = {key: value for key, value in flags.items() if value is not None}
    return load_job(path, dict(map(parse_override, texts)) | given)


def join_launcher(backend: str | None) -> None:
    """Under mpirun or srun, go on as rank 0 alone."""
    from farm.backends import choose, machine
    from farm.basics.errors import InputError

    choose.join_launcher()
    if machine.launched_tasks() > 1 and backend not in (None, "mpi"):
        raise InputError(
            f"--backend {backend} under a launcher would run the job {machine.launched_tasks()} "
            "times; drop the flag, or start pesfarm without mpirun or srun"
        )
