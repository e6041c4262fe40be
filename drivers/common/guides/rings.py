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


class _HeatedCopy:
    """One of a round's ring polymers. It is like the production's `ring`, but may be hotter."""

    def __init__(
        self, job: Job, settings: RingSettings, ring: Ring, request: Round, copy: int
    ) -> None:
        heat = (_HEAT if request.starts is None else _MILDER)[copy]
        changes = {
            "thermostat": "langevin",
            "equilibration": 2**62,
            "temperature": heat * settings.temperature,
        }
        self._settings = settings.model_copy(update=changes)
        self._job = job
        self._ring = ring
        self._request = request
        self._rng = job.rng(0, request.number, copy, 0)
        self._frames = len(np.array_split(range(request.frames), len(_HEAT))[copy])

    def _starter(
        self, beads: int, curvature: Floats | None, centre: Floats
    ) -> Callable[[], RingPolymer]:
        job = self._job
        masses = self._ring.masses
        lightest = masses._replace(values=np.minimum(job.system.masses, masses.values))
        ring = make_ring(job, self._settings, min(beads, _MOST_BEADS), lightest, self._ring.wall)
        return functools.partial(
            RingPolymer, job, self._settings, ring, curvature, self._rng, centre=centre
        )

    def from_a_minimum(self, centre: Floats) -> list[Floats]:
        """On a cheap guide, each round starts afresh, with all the beads."""
        guide = self._request.guide
        curvature = hessian(CompiledSurface(guide), self._job.system, centre)
        begin = self._starter(len(self._ring.times), curvature, centre)
        legs = 32 * min(self._request.number, 4) ** 2
        return [*beads_of(begin, guide, legs, self._frames)]

    def from_an_earlier_frame(self, frame: Floats) -> list[Floats]:
        """On a costly guide, one bead first finds the slow motions, as it gets further."""
        guide = self._request.guide
        fewer = 1 if self._job.system.cell is None else 3  # a cell's frame has many like atoms
        legs = _CLASSICAL_LEGS * self._request.number // 6 // fewer
        classical = [*beads_of(self._starter(1, None, frame), guide, legs, 3)]
        beads = len(self._ring.times)
        beads = min(max(min(beads, 8), beads // 2), _MOST_BEADS)
        begin = self._starter(beads, None, classical[-1])
        return [*classical, *beads_of(begin, guide, _BEAD_LEGS // beads // fewer, self._frames)]


def ring_explorer(
    job: Job, rings: Sequence[tuple[RingSettings, Ring]], conformers: Sequence[Floats] = ()
) -> Explorer:
    """Beads of ring polymers on the guide so far, which run longer as that improves.

    `rings` are like those of the production: one, or the coldest and the hottest. Most of them
    start from the `conformers` by turns, if there are several.
    """

    def start(request: Round, copy: int) -> Floats:
        if len(conformers) > 1 and (copy or request.starts is None):
            return conformers[(request.number * (len(_HEAT) - 1) + copy) % len(conformers)]
        if request.starts is None:
            return job.system.positions
        frame: Floats = request.starts[copy % len(request.starts)]
        return frame

    def frames(request: Round, copy: int) -> Floats:
        settings, ring = rings[copy * len(rings) // len(_HEAT)]
        heated = _HeatedCopy(job, settings, ring, request, copy)
        move = heated.from_a_minimum if request.starts is None else heated.from_an_earlier_frame
        return np.reshape(move(start(request, copy)), (-1, *job.system.positions.shape))

    def sample(run: Run, request: Round) -> Floats:
        return in_pieces(run, request, functools.partial(frames, request), len(_HEAT))

    return sample
