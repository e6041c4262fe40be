"""Commands for clusters: `submit` and `scale`."""

from pathlib import Path
from typing import Any

import click

from farm.basics import stopping
from farm.cli import options


@click.command()
@options.job
@options.out
@click.option("--nodes", type=int, metavar="N", help="The number of nodes.")
@click.option("--ntasks", type=int, metavar="N", help="The number of tasks.")
@click.option("--time", metavar="T", help='The time limit, as "2 h" or as sbatch writes it.')
@click.option("--partition", metavar="P", help="The partition.")
@click.option("--account", metavar="A", help="The account to charge.")
@click.option("--module", "modules", multiple=True, metavar="M", help="A module to load.")
@click.option(
    "--directive", "directives", multiple=True, metavar="--NAME=VALUE", help="An sbatch option."
)
@options.backend
@options.overrides
@click.option("--scale", type=options.Counts(), help="Submit a scaling study of these counts.")
@click.option("--dry-run", is_flag=True, help="Print the batch script, and submit nothing.")
def submit(
    job_file: Path,
    out: Path | None,
    backend: str | None,
    overrides: tuple[str, ...],
    scale: list[int] | None,
    dry_run: bool,
    modules: tuple[str, ...],
    directives: tuple[str, ...],
    **slurm: Any,
) -> None:
    """Submit a job to SLURM. It requeues itself until it is done."""
    from farm.backends.slurm import sbatch
    from farm.cluster import scripts
    from farm.cluster.submit import Submission
    from farm.runs.folder import make_folder

    flags = {f"slurm.{key}": value for key, value in slurm.items()} | {"farm.backend": backend}
    written = options.read_job(job_file, overrides, flags).slurm
    flags["slurm.modules"] = [*written.modules, *modules]
    flags["slurm.directives"] = [*written.directives, *directives]
    submission = Submission(options.read_job(job_file, overrides, flags), out, scale)
    lines = submission.script(job_file, overrides)
    for note in submission.notes:  # apart from the script of a dry run
        click.echo(f"warning: {note}", err=True)
    if dry_run:
        print("\n".join(lines))
        return
    make_folder(submission.folder)
    number = sbatch(lines, "--parsable").partition(";")[0]
    print(f"Submitted batch job {number}. Its output is in {submission.folder / scripts.LOG}")


@click.command()
@options.job
@click.option("--workers", type=options.Counts(), required=True, help="The counts to measure.")
@click.option("--out", type=options.PATH, metavar="DIR", help="[default: JOB-scaling]")
@click.option("--predict", type=options.Counts(), help="Further counts to predict.")
@click.option(
    "--mode", type=click.Choice(["strong", "weak", "both"]), default="both", show_default=True
)
@click.option("--sample", metavar="T", help='Cut each run off after this long, such as "5 min".')
@options.backend
@options.overrides
def scale(
    job_file: Path,
    workers: list[int],
    out: Path | None,
    predict: list[int] | None,
    mode: str,
    sample: str | None,
    backend: str | None,
    overrides: tuple[str, ...],
) -> None:
    """Measure strong and weak scaling, and predict larger counts."""
    with stopping.on_signals():
        options.join_launcher(backend)
        from farm.cli.display import show_table
        from farm.cluster import scaling, scaling_report

        flags = {"farm.backend": backend, "farm.time_limit": sample}
        job = options.read_job(job_file, overrides, flags)
        folder = out or scaling.default_folder(job)
        study = scaling.Study(job, folder, workers, mode)
        rows = study.measure() + study.predict(predict or [])
        for heading, columns, cells in scaling_report.tables(rows):
            print(f"\n{heading}")
            show_table(cells, columns)
        print("", *scaling_report.verdicts(rows), *study.notes, sep="\n")
        scaling_report.write(folder, job.name, rows, study.notes)
        print(f"Wrote scaling.csv, scaling.png and report.html in {folder}")
