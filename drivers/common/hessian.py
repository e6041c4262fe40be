"""Hessians, through the farm."""

from collections.abc import Callable

import numpy as np

from farm.arrays import Floats
from farm.compiled import Potential, predict
from farm.driver import Stage
from farm.inputs.job import Job
from farm.runs.live import Run

DISPLACEMENT = 0.005  # bohr


def hessian_stage(job: Job, name: str = "Hessian") -> Stage:
    return Stage(name, 1, 2 * job.system.positions.size, 1)


def _differences(gradients: Callable[[Floats], Floats], x: Floats, displacement: float) -> Floats:
    steps = displacement * np.eye(x.size).reshape(-1, *x.shape)
    forward, backward = gradients(x + np.concatenate([steps, -steps])).reshape(2, x.size, -1)
    return np.asarray(forward - backward + (forward - backward).T) / (4 * displacement)


def hessian(run: Run, positions: Floats, displacement: float = DISPLACEMENT) -> Floats:
    """By central differences of gradients, farmed as one batch."""
    return _differences(lambda batch: run.evaluate(batch).gradients, positions, displacement)


def hessian_on(guide: Potential, positions: Floats) -> Floats:
    return _differences(lambda batch: predict(guide, batch)[1], positions, DISPLACEMENT)
