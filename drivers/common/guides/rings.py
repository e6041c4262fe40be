"""The frames that a guide is fitted to, when it is to guide ring polymers."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from drivers.common.guides.learner import Explorer, Round
from drivers.common.guides.sampling import in_pieces
from drivers.common.rings import dynamics
from drivers.common.rings.dynamics import Ring
from drivers.common.rings.polymer import RingPolymer, make_ring
from drivers.common.rings.settings import RingSettings
from drivers.common.structure.hessian import hessian
from farm.basics.arrays import Floats
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.scheduling.surfaces import CompiledSurface

# Each ring's temperature over the job's. The hotter find false valleys first, and a learned guide,
# which has none, needs fewer of them.
_HEAT, _MILDER = (1.0, 1.5, 2.0, 1.0, 1.5, 2.0), (1.0, 1.0, 1.5, 1.0, 1.3, 2.0)
_LEAP = 3.0  # bohr: no bead is so far from where another was ten steps ago
_MOST_BEADS = 32
_CLASSICAL_LEGS, _BEAD_LEGS = 200, 560  # on a costly guide. A leg is ten steps


def beads_of(
    begin: Callable[[], RingPolymer], guide: Potential, legs: int, count: int
) -> Iterator[Floats]:
    """So many beads, from evenly spaced times."""
    polymer = begin()
    for _ in range(count):
        for _ in range(max(1, legs // count)):
            motion, rng = polymer.state[:2]
            last = motion.path[rng.integers(len(motion.path))].copy()
            dynamics.steps(polymer.ring, motion, guide, 10, rng, polymer.state.control_variates.log)
            if not np.abs(motion.path - last).max() < _LEAP:  # it fell, and this is the edge
                polymer = begin()
                break
        yield last


def ring_explorer(
    job: Job, rings: Sequence[tuple[RingSettings, Ring]], conformers: Sequence[Floats] = ()
) -> Explorer:
    """Beads of ring polymers on the guide so far, which run longer as that improves.

    `rings` are like those of the production: one, or the coldest and the hottest. Most of them
    start from the `conformers` by turns, if there are several.
    """

    def frames(request: Round, copy: int) -> list[Floats]:
        settings, ring = rings[copy * len(rings) // len(_HEAT)]
        guide = request.guide
        number = request.number
        rng = job.rng(0, request.number, copy, 0)
        count = len(np.array_split(range(request.frames), len(_HEAT))[copy])
        changes = {"thermostat": "langevin", "equilibration": 2**62}
        heat = (_HEAT if request.starts is None else _MILDER)[copy]
        heated = settings.model_copy(update=changes | {"temperature": heat * settings.temperature})
        lightest = ring.masses._replace(values=np.minimum(job.system.masses, ring.masses.values))

        def maker(
            beads: int, curvature: Floats | None, centre: Floats
        ) -> Callable[[], RingPolymer]:
            heated_ring = make_ring(job, heated, min(beads, _MOST_BEADS), lightest, ring.wall)
            return functools.partial(
                RingPolymer, job, heated, heated_ring, curvature, rng, centre=centre
            )

        beads = len(ring.times)
        centre = job.system.positions
        if request.starts is not None:
            centre = request.starts[copy % len(request.starts)]
        if len(conformers) > 1 and (copy or request.starts is None):
            centre = conformers[(number * (len(_HEAT) - 1) + copy) % len(conformers)]
        if request.starts is None:
            begin = maker(beads, hessian(CompiledSurface(guide), job.system, centre), centre)
            return [*beads_of(begin, guide, 32 * min(number, 4) ** 2, count)]
        # A single bead gets further in the same time, so it finds the slow motions first.
        fewer = 1 if job.system.cell is None else 3  # each frame of a cell has many like atoms
        found = [
            *beads_of(maker(1, None, centre), guide, _CLASSICAL_LEGS * number // 6 // fewer, 3)
        ]
        beads = min(max(min(beads, 8), beads // 2), _MOST_BEADS)
        legs = _BEAD_LEGS // beads // fewer
        return [*found, *beads_of(maker(beads, None, found[-1]), guide, legs, count)]

    def sample(run: Run, request: Round) -> Floats:
        shape = -1, *job.system.positions.shape
        return in_pieces(
            run, request, lambda copy: np.reshape(frames(request, copy), shape), len(_HEAT)
        )

    return sample
