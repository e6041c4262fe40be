"""Hessians, through the farm."""

from collections.abc import Callable

import numpy as np

from drivers.common.structure.on_guide import OnGuide
from farm.basics.arrays import Floats
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Stage

DISPLACEMENT = 0.005  # bohr


def hessian_stage(job: Job, name: str = "Hessian") -> Stage:
    return Stage(name, 1, 2 * job.system.positions.size, 1)


def _differences(gradients: Callable[[Floats], Floats], x: Floats, displacement: float) -> Floats:
    steps = displacement * np.eye(x.size).reshape(-1, *x.shape)
    forward, backward = gradients(x + np.concatenate([steps, -steps])).reshape(2, x.size, -1)
    return np.asarray(forward - backward + (forward - backward).T) / (4 * displacement)


def hessian(run: Run | OnGuide, positions: Floats, displacement: float = DISPLACEMENT) -> Floats:
    """The engine's Hessian, by central differences of gradients that are farmed as one batch."""
    return _differences(lambda batch: run.evaluate(batch).gradients, positions, displacement)


def hessian_on(guide: Potential, positions: Floats) -> Floats:
    """The same for a guide."""
    return _differences(lambda batch: predict(guide, batch)[1], positions, DISPLACEMENT)
