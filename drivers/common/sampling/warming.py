"""Compiling a walker's kernels before any worker has to wait for that."""

import numpy as np

from farm.engines.models import HarmonicWell
from farm.runs.driver import Job
from farm.scheduling.requests import Results
from farm.scheduling.walkers import CompiledWalker


def warm_up(job: Job, spare: CompiledWalker) -> None:
    """The walker is spoiled by it."""
    if job.engine.is_compiled:
        spare.advance(HarmonicWell(name="harmonic").potential(job.system), 0)  # any will do
        return
    for _ in range(2):  # a chain's first request is for its start alone
        if request := spare.ask():
            count, *shape = request.positions.shape
            gradients = np.zeros((count if request.gradients else 0, *shape))
            spare.tell(Results(np.zeros(count), gradients))
