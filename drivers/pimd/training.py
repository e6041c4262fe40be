"""The points that a guide is fitted to, when it is to guide ring polymers."""

import functools
from collections.abc import Iterator

import numpy as np

from drivers.common.guides.learner import Round, Sampler
from drivers.common.guides.sampling import in_pieces
from drivers.common.structure.hessian import hessian_on
from drivers.pimd import dynamics
from drivers.pimd.dynamics import Ring
from drivers.pimd.settings import PimdSettings
from drivers.pimd.walker import RingPolymer, make_ring
from farm.basics.arrays import Floats
from farm.runs.driver import Job
from farm.runs.live import Run

_HEAT = (1.0, 1.5, 2.0, 1.0, 1.5, 2.0)  # of each ring: the hotter find false valleys first
_LEAP = 3.0  # bohr: no bead is so far from where another was ten steps ago
_MOST_BEADS = 32


def quantum_sampler(job: Job, settings: PimdSettings, ring: Ring) -> Sampler:
    """Beads of ring polymers on the guide so far, which run longer as that improves."""
    lightest = ring.masses._replace(values=np.minimum(job.system.masses, ring.masses.values))

    def beads(request: Round, copy: int) -> Iterator[Floats]:
        guide, number, starts = request.guide, request.number, request.starts
        count = len(np.array_split(range(request.frames), len(_HEAT))[copy])
        changes = {"thermostat": "langevin", "equilibration": 2**62}
        heated = settings.model_copy(
            update=changes | {"temperature": _HEAT[copy] * settings.temperature}
        )
        own = make_ring(job, heated, min(len(ring.times), _MOST_BEADS), lightest, ring.wall)
        curvature, rng = hessian_on(guide, job.system.positions), job.rng(0, number, copy, 0)
        begin = functools.partial(RingPolymer, job, heated, own, curvature, rng)
        legs = 32 * min(number, 4) ** 2  # of ten steps each
        if starts is not None:
            centre, legs = starts[copy % len(starts)], 1600 // max(len(own.times), 8)
            begin = functools.partial(RingPolymer, job, heated, own, None, rng, centre=centre)
        motion = begin().state.motion
        for _ in range(count):
            for _ in range(max(1, legs // count)):
                last = motion.path[rng.integers(len(motion.path))].copy()
                dynamics.steps(own, motion, guide, 10, rng)
                if not np.abs(motion.path - last).max() < _LEAP:  # it fell, and this is the edge
                    motion = begin().state.motion
                    break
            yield last

    def sample(run: Run, request: Round) -> Floats:
        shape = -1, *job.system.positions.shape
        return in_pieces(
            run, request, lambda copy: np.reshape([*beads(request, copy)], shape), len(_HEAT)
        )

    return sample
