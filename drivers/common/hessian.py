"""Hessians, through the farm."""

import numpy as np

from farm.arrays import Floats
from farm.driver import Stage
from farm.inputs.job import Job
from farm.runs.live import Run

DISPLACEMENT = 0.005  # bohr


def hessian_stage(job: Job, name: str = "Hessian") -> Stage:
    return Stage(name, 1, 2 * job.system.positions.size, 1)


def hessian(run: Run, positions: Floats, displacement: float = DISPLACEMENT) -> Floats:
    """By central differences of gradients, farmed as one batch."""
    steps = displacement * np.eye(positions.size).reshape(-1, *positions.shape)
    gradients = run.evaluate(positions + np.concatenate([steps, -steps])).gradients
    forward, backward = gradients.reshape(2, positions.size, -1)
    return np.asarray(forward - backward + (forward - backward).T) / (4 * displacement)
