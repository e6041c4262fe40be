"""What a job will cost, before it runs."""

from collections.abc import Sequence

from farm.basics.arrays import Floats
from farm.runs.driver import Job
from farm.runs.results import Stage
from farm.scheduling.coordinator import Coordinator
from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import Request


def useful_workers(plan: Sequence[Stage]) -> int:
    """How many evaluations the main stage can run at once."""
    main = max(plan, key=lambda stage: stage.evaluations, default=Stage("", 1, 1, 1))
    return main.walkers * main.batch


def seconds_per_evaluation(job: Job, engine: Prepared, gradients: bool) -> float:
    """A quick engine is timed again nearby, since its first call includes loading it."""
    coordinator = Coordinator.serial(job.system, engine, job.farm)
    orbitals: dict[int, bytes] = {}

    def evaluate(positions: Floats) -> float:
        before = coordinator.meter.busy_seconds
        coordinator.wait(coordinator.submit(Request(positions, gradients), orbitals))
        return coordinator.meter.busy_seconds - before

    try:
        start = job.system.positions[None]
        seconds = evaluate(start)
        if engine.launch is None:
            return evaluate(start.repeat(200, axis=0)) / 200
        return evaluate(start * 1.01 + 1e-3) if seconds < 20 else seconds
    finally:
        coordinator.close()
