"""Compiling a walker's kernels before any worker has to wait for that."""

import numpy as np

from farm.engines.base import CompiledEngine
from farm.inputs.job import Job
from farm.requests import Results
from farm.walkers import CompiledWalker


def warm_up(job: Job, spare: CompiledWalker) -> None:
    """The walker is spoiled by it."""
    if isinstance(job.engine, CompiledEngine):
        spare.advance(job.engine.potential(job.system), 0)
        return
    for _ in range(2):  # a chain's first request is for its start alone
        if request := spare.ask():
            count, *shape = request.positions.shape
            spare.tell(Results(np.zeros(count), np.zeros((count * request.gradients, *shape))))
