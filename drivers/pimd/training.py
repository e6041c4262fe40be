"""The points that a force field is fitted to, when it is to guide ring polymers."""

from collections.abc import Iterator

import numpy as np

from drivers.common.guides.training import Sampler, classical_sampler
from drivers.common.structure.hessian import hessian_on
from drivers.pimd import dynamics
from drivers.pimd.dynamics import Ring
from drivers.pimd.settings import PimdSettings
from drivers.pimd.walker import RingPolymer, make_ring
from farm.basics.arrays import Floats
from farm.kernels.potential import Potential
from farm.runs.driver import Job

_HEAT = (1.0, 1.5, 2.0, 1.0, 1.5, 2.0)  # of each ring: the hotter find false valleys first
_LEAP = 3.0  # bohr: no bead is so far from where another was ten steps ago
_MOST_BEADS = 32


def quantum_sampler(job: Job, settings: PimdSettings, ring: Ring) -> Sampler:
    """Beads of ring polymers on the guide so far, which run longer as that improves."""
    classical = classical_sampler(job, settings.temperature, ring.wall)
    lightest = ring.masses._replace(values=np.minimum(job.system.masses, ring.masses.values))

    def beads(guide: Potential, count: int, number: int, copy: int) -> Iterator[Floats]:
        changes = {"thermostat": "langevin", "equilibration": 2**62}
        heated = settings.model_copy(
            update=changes | {"temperature": _HEAT[copy] * settings.temperature}
        )
        own = make_ring(job, heated, min(len(ring.times), _MOST_BEADS), lightest, ring.wall)
        curvature, rng = hessian_on(guide, job.system.positions), job.rng(0, number, copy, 0)
        motion = RingPolymer(job, heated, own, curvature, rng).state.motion
        for _ in range(count):
            for _ in range(max(1, 32 * min(number, 4) ** 2 // count)):
                last = motion.path[rng.integers(len(motion.path))].copy()
                dynamics.steps(own, motion, guide, 10, rng)
                if not np.abs(motion.path - last).max() < _LEAP:  # it fell, and this is the edge
                    motion = RingPolymer(job, heated, own, curvature, rng).state.motion
                    break
            yield last

    def sample(guide: Potential, count: int, number: int) -> Floats:
        if not number:
            return classical(guide, count, number)
        parts = enumerate(np.array_split(range(count), len(_HEAT)))
        return np.array([x for copy, own in parts for x in beads(guide, len(own), number, copy)])

    return sample
