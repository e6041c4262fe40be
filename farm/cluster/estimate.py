"""What a job will cost, before it runs."""

import contextlib
from collections.abc import Sequence
from functools import partial

from farm.backends.machine import local_workers
from farm.basics import plugins
from farm.basics.arrays import Floats
from farm.chemistry.points import Points
from farm.chemistry.units import duration_text
from farm.inputs.tables import FarmSettings
from farm.runs.checked import Checked
from farm.runs.driver import Job
from farm.runs.gradient_check import check_gradients
from farm.runs.results import GuideWork, Stage, uses_gradients
from farm.runs.spin_check import check_spins, in_doubt
from farm.runs.time_left import seconds_on_guide, waves
from farm.scheduling.coordinator import Coordinator
from farm.scheduling.differences import energies_for_a_gradient
from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import Request

_QUICK = 20.0  # seconds: `check` evaluates a slower engine only once
_START = 3.0  # seconds, for loading the program and writing the report


def _main_stage(plan: Sequence[Stage]) -> Stage:
    return max(plan, key=lambda stage: stage.evaluations, default=Stage("", 1, 1, 1))


def useful_workers(plan: Sequence[Stage]) -> int:
    """How many evaluations the main stage can run at once."""
    main = _main_stage(plan)
    return main.walkers * main.batch


def seconds_per_evaluation(
    coordinator: Coordinator, gradients: bool, level: int | None = None
) -> float:
    """A quick engine is timed again nearby, since its first call includes loading it."""
    orbitals: dict[int, bytes] = {}

    def evaluate(positions: Floats) -> float:
        before = coordinator.meter.busy_seconds
        coordinator.wait(coordinator.submit(Request(positions, gradients, level=level), orbitals))
        return coordinator.meter.busy_seconds - before

    start = coordinator.system.positions[None]
    seconds = evaluate(start)
    if coordinator.scheduler is None:
        return evaluate(start.repeat(200, axis=0)) / 200
    return evaluate(start * 1.01 + 1e-3) if seconds < _QUICK else seconds


def _guide_rows(
    work: GuideWork, coordinator: Coordinator, on_the_engine: float
) -> list[tuple[str, str]]:
    """`on_the_engine` is the seconds that this machine's workers take."""
    rows = []
    cores = min(work.walkers, coordinator.cores)
    sampling = work.sampling_seconds / cores
    if work.evaluations:
        guide = work.stand_in or coordinator.guide
        assert guide is not None
        each = seconds_on_guide(guide, coordinator.system)
        coordinator.check_guides()
        sampling += each * work.evaluations / cores
        total = duration_text(each * work.evaluations / cores)
        rows.append(
            ("guide", f"{work.evaluations:,} evaluations of {duration_text(each)}: {total} here")
        )
    if work.fit_seconds:
        memory = f"{work.fit_bytes / 1e9:.1f} GB of memory"
        rows.append(("fitting", f"up to {duration_text(work.fit_seconds)}, in {memory}"))
    if work.sampling_seconds:
        whole = duration_text(_START + on_the_engine + work.fit_seconds + sampling)
        rows.append(("time in all", f"about {whole} here, by a short trial"))
    return rows


def _workers_here(checked: Checked) -> int:
    farm = checked.driver.job.farm
    return min(useful_workers(checked.farmed_plan()), farm.workers or local_workers(farm))


def _engine_rows(checked: Checked, seconds: float, gradients: bool) -> list[tuple[str, str]]:
    job = checked.driver.job
    plan = checked.farmed_plan()
    rows = [("one gradient" if gradients else "one energy", duration_text(seconds))]
    if plan != checked.driver.plan():
        each = energies_for_a_gradient(job.system.positions)
        cost = f"{each} farmed energies, or {duration_text(each * seconds)}"
        rows.append(("one gradient", f"{cost}: there is no analytic one"))
    rows += [(stage.name, f"{stage.evaluations:,} evaluations") for stage in plan]
    total = seconds * sum(stage.evaluations for stage in plan)
    if plan and checked.engine.launch:
        useful = useful_workers(plan)
        rows += [
            ("cost", f"{total * job.farm.cores / 3600:,.3g} core-hours"),
            ("useful workers", f"up to {useful:,}"),
        ]
        for count in sorted({_workers_here(checked), useful}):
            rows.append((f"time on {count:,}", duration_text(seconds * waves(plan, count))))
    elif plan:
        rows.append(("cost", f"{total / 3600:.2g} core-hours in the engine, plus the method's own"))
        walkers = _main_stage(plan).walkers
        rows.append(("useful cores", f"up to {walkers:,}: one for each chain, path or trajectory"))
    return rows


def _ladder_rows(checked: Checked, coordinator: Coordinator) -> tuple[list[tuple[str, str]], float]:
    """The cost of each level, and the seconds that all take on this machine's workers."""
    job = checked.driver.job
    plan = checked.farmed_plan()
    rows = []
    total = 0.0
    for level in *range(len(job.ladder)), None:
        seconds = seconds_per_evaluation(coordinator, level == 0, level)
        count = sum(s.evaluations for s in plan if (0 if s.gradients else s.level) == level)
        total += count * seconds
        kind = "gradients" if level == 0 else "energies"
        cost = f"{count * seconds * job.farm.cores / 3600:,.3g} core-hours"
        name = "engine" if level is None else f"ladder[{level + 1}]"
        rows.append((name, f"about {count:,} {kind} of {duration_text(seconds)}: {cost}"))
    rows.append(("cost", f"{total * job.farm.cores / 3600:,.3g} core-hours"))
    rows.append(("useful workers", f"up to {useful_workers(plan):,}"))
    return rows, total / _workers_here(checked)


def _on_xtb(job: Job, positions: Floats) -> Points:
    """Rough results for a driver's trial, which cost nothing beside the engine's."""
    xtb = Prepared.of(plugins.load("engine", "xtb")(name="xtb"), [job.system], FarmSettings())
    with contextlib.closing(Coordinator.serial(job.system, xtb, FarmSettings())) as coordinator:
        found = coordinator.wait(coordinator.submit(Request(positions, may_fail=True)))
    return Points(positions, found.energies, found.gradients).without_failures()


def cost_of(checked: Checked) -> tuple[list[tuple[str, str]], list[str]]:
    """The table that `pesfarm check` prints, and the warnings from its trial evaluations."""
    driver = checked.driver
    job = checked.driver.job
    plan = checked.farmed_plan()
    has_gradient = checked.engine.traits(job.system.molecule).has_gradient
    gradients = _main_stage(plan).gradients if plan else has_gradient
    rows: list[tuple[str, str]] = []
    warnings = []
    with contextlib.closing(
        Coordinator.serial(job.system, checked.engine, job.farm, checked.guide)
    ) as coordinator:
        farmed = 0.0  # the seconds of this machine's workers
        if driver.uses_engine:
            compiled = coordinator.guide if job.guide else coordinator.potential
            warnings += driver.try_out(compiled, partial(_on_xtb, job))
            seconds = seconds_per_evaluation(coordinator, gradients, checked.engine.lowest)
            if job.ladder:
                rows, farmed = _ladder_rows(checked, coordinator)
            else:
                rows = _engine_rows(checked, seconds, gradients)
                farmed = seconds * waves(plan, _workers_here(checked))
            if seconds * len(in_doubt(checked)) < _QUICK:
                warnings += check_spins(checked, coordinator)
            if job.farm.check_gradient and uses_gradients(driver.plan()) and seconds < _QUICK:
                warnings += [*check_gradients(checked, coordinator), *coordinator.warnings()]
        if work := driver.guide_work():
            rows += _guide_rows(work, coordinator, farmed if job.guide else 0.0)
    return rows, warnings
