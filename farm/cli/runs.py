"""Commands on run folders: `run`, `status`, `report` and `explain`."""

import time
from pathlib import Path

import click

from farm.basics import stopping
from farm.basics.errors import InputError, RunError, Stopped, suggest
from farm.cli import options


@click.command()
@options.job
@options.out
@options.backend
@click.option("--workers", type=int, metavar="N", help="The number of workers.")
@options.overrides
@click.option(
    "--requeue",
    type=click.IntRange(min=0),
    metavar="N",
    help="Under SLURM, requeue the job at its time limit, at most N times.",
)
def run(
    job_file: Path,
    out: Path | None,
    backend: str | None,
    workers: int | None,
    overrides: tuple[str, ...],
    requeue: int | None,
) -> None:
    """Run a job, resume it, or extend it."""
    with stopping.on_signals():  # before the slow imports
        options.join_launcher(backend)
        from farm.backends.choose import leave_launcher
        from farm.backends.machine import launched_tasks
        from farm.cli import display
        from farm.report.page import import_ahead, write_report
        from farm.runs.folder import REPORT, default_folder
        from farm.runs.runner import execute

        job = options.read_job(
            job_file, overrides, {"farm.backend": backend, "farm.workers": workers}
        )
        if launched_tasks() > 1 and workers is None:  # a count meant for a laptop wastes no ranks
            job = job.with_farm(workers=None)
        folder = out or default_folder(job)
        display.show_warnings(job.notes)
        if job.farm.report:
            import_ahead()
        try:
            with display.watching() as watch:
                stored = execute(job, folder, write_report, watch)
        except Stopped as stop:
            if requeue is not None and stop.reason in ("SIGUSR1", stopping.TIME_LIMIT):
                from farm.cluster.scripts import requeue_this_job

                leave_launcher(None)
                requeue_this_job(requeue)
            leave_launcher(stop.exit_status)
            raise
        display.show_run(stored, job.notes)
        page = f"; open {folder / REPORT}" if job.farm.report else ""
        print(f"Results are in {folder}{page}")
        if stored.status == "failed":
            raise RunError(stored.summary["message"])
        leave_launcher(0)


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
def status(folder: Path) -> None:
    """Show a run's progress and current estimate. Safe while it runs."""
    from farm.chemistry.units import duration_text
    from farm.cli import display
    from farm.report.wording import progress_text
    from farm.runs.lock import is_held
    from farm.runs.stored import load

    is_live = is_held(folder)
    summary = (stored := load(folder)).summary
    age = duration_text(max(1.0, time.time() - summary["progress"]["updated"]))
    state = summary["status"]
    if state == "running" and not is_live:
        stored.status = "interrupted"
        state = "interrupted; run the same command to resume"
    print(f"{summary['name']}: {state} (as of {age} ago)")
    if state != "finished":
        print(progress_text(summary))
    if summary.get("message"):
        print(summary["message"])
    display.show_run(stored)


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("others", metavar="[OTHER]...", type=options.PATH, nargs=-1)
def report(folder: Path, others: tuple[Path, ...]) -> None:
    """Rebuild DIR/report.html, with other runs overlaid if any are given."""
    from farm.report.page import write_report
    from farm.runs.stored import load

    print(write_report(load(folder), others=[load(other) for other in others]))


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
def explain(names: tuple[str, ...]) -> None:
    """Say what a warning means, by the name at its end. With no NAME, list the names."""
    from farm.basics.warning_entries import ENTRIES

    for name in (name.rpartition("#")[2].lower() for name in names):
        if name not in ENTRIES:
            raise InputError(f"there is no warning '{name}'; {suggest(name, ENTRIES)}")
        meaning, trust, remedy = ENTRIES[name]
        parts = meaning, f"Can the result be trusted? {trust}", f"What to change: {remedy}"
        print(name, *(click.wrap_text(part, 96, "  ", "  ") for part in parts), "", sep="\n")
    if not names:
        print(*sorted(ENTRIES), sep="\n")
