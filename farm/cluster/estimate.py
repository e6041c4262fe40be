"""What a job will cost, before it runs."""

import contextlib
import time
from collections.abc import Sequence

from farm.backends.machine import local_workers
from farm.basics.arrays import Floats
from farm.chemistry.units import duration_text
from farm.runs.checked import Checked
from farm.runs.results import GuideWork, Stage, uses_gradients
from farm.runs.spin_check import in_doubt
from farm.scheduling.coordinator import Coordinator
from farm.scheduling.differences import energies_for_a_gradient
from farm.scheduling.requests import Request

_QUICK = 20.0  # seconds: `check` evaluates a slower engine only once


def farmed_plan(checked: Checked) -> list[Stage]:
    """The driver's plan, with displaced energies for any gradients that the engine lacks."""
    system = checked.driver.job.system
    plan = checked.driver.plan()
    if checked.engine.traits(system.molecule).has_gradient:
        return plan
    each = energies_for_a_gradient(system.positions)
    return [
        stage._replace(batch=stage.batch * each, gradients=False) if stage.gradients else stage
        for stage in plan
    ]


def useful_workers(plan: Sequence[Stage]) -> int:
    """How many evaluations the main stage can run at once."""
    main = max(plan, key=lambda stage: stage.evaluations, default=Stage("", 1, 1, 1))
    return main.walkers * main.batch


def seconds_per_evaluation(coordinator: Coordinator, gradients: bool) -> float:
    """A quick engine is timed again nearby, since its first call includes loading it."""
    orbitals: dict[int, bytes] = {}

    def evaluate(positions: Floats) -> float:
        before = coordinator.meter.busy_seconds
        coordinator.wait(coordinator.submit(Request(positions, gradients), orbitals))
        return coordinator.meter.busy_seconds - before

    start = coordinator.system.positions[None]
    seconds = evaluate(start)
    if coordinator.scheduler is None:
        return evaluate(start.repeat(200, axis=0)) / 200
    return evaluate(start * 1.01 + 1e-3) if seconds < _QUICK else seconds


def _guide_rows(work: GuideWork, coordinator: Coordinator) -> list[tuple[str, str]]:
    rows = []
    if work.evaluations:
        from farm.kernels.potential import predict

        guide = work.stand_in or coordinator.guide
        assert guide is not None
        batch = coordinator.system.positions[None].repeat(64, 0)
        predict(guide, batch[:2])
        started = time.perf_counter()
        predict(guide, batch)
        coordinator.check_guides()
        each = (time.perf_counter() - started) / len(batch)
        cores = min(work.walkers, coordinator.cores)
        total = duration_text(each * work.evaluations / cores)
        rows.append(
            ("guide", f"{work.evaluations:,} evaluations of {duration_text(each)}: {total} here")
        )
    if work.fit_seconds:
        memory = f"{work.fit_bytes / 1e9:.1f} GB of memory"
        rows.append(("fitting", f"up to {duration_text(work.fit_seconds)}, in {memory}"))
    return rows


def _engine_rows(checked: Checked, seconds: float, gradients: bool) -> list[tuple[str, str]]:
    job = checked.driver.job
    plan = farmed_plan(checked)
    rows = [("one gradient" if gradients else "one energy", duration_text(seconds))]
    if plan != checked.driver.plan():
        each = energies_for_a_gradient(job.system.positions)
        cost = f"{each} farmed energies, or {duration_text(each * seconds)}"
        rows.append(("one gradient", f"{cost}: there is no analytic one"))
    rows += [(stage.name, f"{stage.evaluations:,} evaluations") for stage in plan]
    total = seconds * sum(stage.evaluations for stage in plan)
    if plan and checked.engine.launch:
        useful = useful_workers(plan)
        here = min(useful, job.farm.workers or local_workers(job.farm))
        rows += [
            ("cost", f"{total * job.farm.cores / 3600:,.3g} core-hours"),
            ("useful workers", f"up to {useful:,}"),
        ]
        for count in sorted({here, useful}):
            turns = sum(s.rounds * -(-s.walkers * s.batch // count) for s in plan)
            rows.append((f"time on {count:,}", duration_text(seconds * turns)))
    elif plan:
        rows.append(("cost", f"{total / 3600:.2g} core-hours in the engine, plus the method's own"))
        walkers = max(plan, key=lambda stage: stage.evaluations).walkers
        rows.append(("useful cores", f"up to {walkers:,}: one for each chain, path or trajectory"))
    return rows


def cost_of(checked: Checked) -> tuple[list[tuple[str, str]], list[str]]:
    """The table that `pesfarm check` prints, and the warnings from its trial evaluations."""
    driver = checked.driver
    job = checked.driver.job
    plan = farmed_plan(checked)
    has_gradient = checked.engine.traits(job.system.molecule).has_gradient
    gradients = max(plan, key=lambda stage: stage.evaluations).gradients if plan else has_gradient
    rows = []
    warnings = []
    with contextlib.closing(
        Coordinator.serial(job.system, checked.engine, job.farm, checked.guide)
    ) as coordinator:
        if driver.uses_engine:
            seconds = seconds_per_evaluation(coordinator, gradients)
            rows = _engine_rows(checked, seconds, gradients)
            if seconds * len(in_doubt(job.systems, checked.engine)) < _QUICK:
                warnings += checked.check_spins(coordinator)
            if job.farm.check_gradient and uses_gradients(driver.plan()) and seconds < _QUICK:
                warnings += [*checked.check_gradients(coordinator), *coordinator.warnings()]
        if work := driver.guide_work():
            rows += _guide_rows(work, coordinator)
    return rows, warnings
