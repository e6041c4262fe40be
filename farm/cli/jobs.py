"""Commands on job files: `init` and `check`."""

import contextlib
from pathlib import Path

import click

from farm.cli import options


@click.command()
@click.argument("example", required=False)
def init(example: str | None) -> None:
    """List the examples, or copy one here."""
    from farm.cli import examples

    if example is None:
        listed = examples.available()
        for name, path in listed.items():
            print(f"{name:<{max(map(len, listed))}}  {examples.headline(path)}")
        print("\nCopy one here with: pesfarm init NAME")
        return
    names = examples.copy(example, Path.cwd())
    print(f"Wrote {', '.join(names)}. Run it with: pesfarm run {names[0]}")


@click.command()
@options.job
@options.overrides
def check(job_file: Path, overrides: tuple[str, ...]) -> None:
    """Validate a job, time one evaluation, and estimate the cost."""
    from farm.backends.machine import allowed_cores
    from farm.chemistry.units import duration_text
    from farm.cli import display
    from farm.cluster.estimate import QUICK, farmed_plan, seconds_per_evaluation, useful_workers
    from farm.runs.checked import Checked
    from farm.runs.results import uses_gradients
    from farm.scheduling.coordinator import Coordinator
    from farm.scheduling.differences import energies_for_a_gradient

    job = options.read_job(job_file, overrides, {})
    checked = Checked.of(job)
    plan, asked = farmed_plan(checked), checked.driver.plan()
    has_gradient = checked.engine.traits(job.system.molecule).has_gradient
    gradients = max(plan, key=lambda stage: stage.evaluations).gradients if plan else has_gradient
    with contextlib.closing(
        Coordinator.serial(job.system, checked.engine, job.farm, checked.guide)
    ) as coordinator:
        seconds, warnings = seconds_per_evaluation(coordinator, gradients), job.notes
        if job.farm.check_gradient and uses_gradients(asked) and seconds < QUICK:
            warnings = [*warnings, *checked.check_gradients(coordinator), *coordinator.warnings()]
    print(f"{job_file} is valid: {job.driver_name} with {job.engine.name}.")
    display.show_warnings(warnings)
    rows = [("one gradient" if gradients else "one energy", duration_text(seconds))]
    if plan != asked:
        each = energies_for_a_gradient(job.system.positions)
        cost = (
            f"{each} farmed energies, or {duration_text(each * seconds)}: there is no analytic one"
        )
        rows.append(("one gradient", cost))
    rows += [(stage.name, f"{stage.evaluations:,} evaluations") for stage in plan]
    total = seconds * sum(stage.evaluations for stage in plan)
    if plan and checked.engine.launch:
        useful = useful_workers(plan)
        here = min(useful, job.farm.workers or max(1, allowed_cores() // job.farm.threads))
        rows += [
            ("cost", f"{total * job.farm.threads / 3600:,.3g} core-hours"),
            ("useful workers", f"up to {useful:,}"),
        ]
        for count in sorted({here, useful}):
            turns = sum(s.rounds * -(-s.walkers * s.batch // count) for s in plan)
            rows.append((f"time on {count:,}", duration_text(seconds * turns)))
    elif plan:
        rows.append(("cost", f"{total / 3600:.2g} core-hours in the engine, plus the method's own"))
        rows.append(("useful workers", "none: this engine runs on the coordinator's cores"))
    display.show_table(rows)
