"""What a job will cost, before it runs."""

from collections.abc import Sequence

from farm.basics.arrays import Floats
from farm.runs.checked import Checked
from farm.runs.results import Stage
from farm.scheduling.coordinator import Coordinator
from farm.scheduling.differences import energies_for_a_gradient
from farm.scheduling.requests import Request

QUICK = 20.0  # seconds: `check` evaluates a slower engine only once


def farmed_plan(checked: Checked) -> list[Stage]:
    """The driver's plan, with displaced energies for any gradients that the engine lacks."""
    system, plan = checked.driver.job.system, checked.driver.plan()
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
    return evaluate(start * 1.01 + 1e-3) if seconds < QUICK else seconds
