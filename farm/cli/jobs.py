"""Commands on job files: `init` and `check`."""

from pathlib import Path

import click

from farm.cli import options


@click.command()
@click.argument("example", required=False)
def init(example: str | None) -> None:
    """List the examples, or copy one here."""
    from farm.cli import examples

    if example is None:
        print(*examples.listing(), "Copy one here with: pesfarm init NAME", sep="\n")
        return
    names = examples.copy(example, Path.cwd())
    print(f"Wrote {', '.join(names)}. Run it with: pesfarm run {names[0]}")


@click.command()
@options.job
@options.overrides
def check(job_file: Path, overrides: tuple[str, ...]) -> None:
    """Validate a job, time one evaluation, and estimate the cost."""
    from farm.cli import display
    from farm.cluster.estimate import cost_of
    from farm.runs.checked import Checked

    job = options.read_job(job_file, overrides, {})
    rows, warnings = cost_of(Checked.of(job))
    engine = f" with {job.engine.name}" if job.driver_type.uses_engine else ""
    print(f"{job_file} is valid: {job.driver_name}{engine}.")
    display.show_warnings([*job.notes, *warnings])
    display.show_table(rows)
