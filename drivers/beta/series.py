"""One run of a ring polymer, or of two that share their random numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.beta import regions
from drivers.common.conformers.jumps import EVERY, Jumps
from drivers.common.rings.dynamics import LATEST
from drivers.common.rings.polymer import BlownUp, RingPolymer, State
from drivers.common.statistics.blocks import Blocks
from drivers.common.statistics.estimates import Estimate, Samples
from farm.basics.arrays import Floats, Integers
from farm.kernels.potential import Potential
from farm.scheduling.walkers import CompiledWalker

_STEPS, _PATHS, _NEXT_PATH = range(3)
_CLOSEST = 128  # steps between those paths


class _State(NamedTuple):
    polymers: list[State]
    goals: Integers  # the steps, the paths for the engine, and the step of the next such path
    conserved: Floats  # each ring's conserved quantity after the last batch. Infinite if it blew up
    by_region: Blocks


def _most_heat(freedom: int) -> float:
    """In kT: what a stable ring's conserved quantity changes by in one batch, and far more."""
    return 20 + 2 * math.sqrt(freedom) + 0.1 * freedom


def _turn_onto(first: RingPolymer, second: RingPolymer) -> None:
    """Turn the second ring to keep the noise of both alike. That changes none of its averages."""
    motion = second.state.motion
    one, two = (polymer.state.motion.path.reshape(-1, 3) for polymer in (first, second))
    rotation = Rotation.align_vectors(one - one.mean(axis=0), two - two.mean(axis=0))[0].as_matrix()
    motion.path[:] = motion.path @ rotation.T
    for array in motion.modes, motion.velocities:
        array[:] = (rotation @ array.reshape(-1, 3, array.shape[1])).reshape(array.shape)


class Series(CompiledWalker):
    """A run that samples the anharmonic part of d ln beta / d lambda, m'/m (K - K_harmonic) / kT.

    That is averaged over the atoms. A clumped pair or a third isotope has two rings, and gives
    their sum with these `weights`.
    `harmonic` has each ring's K_harmonic. The rings make these `jumps` among so many `conformers`.
    """

    def __init__(
        self,
        polymers: Sequence[RingPolymer],
        weights: Floats,
        atoms: Integers,
        harmonic: Floats,
        turns_freely: bool,
        jumps: Jumps | None,
        conformers: int,
    ) -> None:
        self.polymers = polymers
        self.atoms = atoms
        self._turns_freely = turns_freely
        self._jumps = jumps
        self._conserved = np.full(len(polymers), np.nan)
        self._by_region = regions.empty_sums(conformers)
        ring = polymers[0].ring
        log = polymers[0].state.control_variates.log
        self._goals = np.zeros(3, np.int64)
        self._batch = len(log.steps) * log.every
        rates = [polymer.ring.masses.log_derivatives[atoms[0]] for polymer in polymers]
        self.factors = ring.beta * weights * rates
        self._harmonic = self.factors @ harmonic
        self.beads = len(ring.times) * len(polymers)  # in each step

    @property
    def state(self) -> _State:
        polymers = [polymer.state for polymer in self.polymers]
        return _State(polymers, self._goals, self._conserved, self._by_region)

    @state.setter
    def state(self, state: _State) -> None:
        polymers, self._goals, self._conserved, self._by_region = state
        for polymer, of_ring in zip(self.polymers, polymers, strict=True):
            polymer.state = of_ring

    @property
    def step(self) -> int:
        return self.polymers[0].rounds

    @property
    def counted(self) -> int:
        return self.polymers[0].counted

    @property
    def duration(self) -> float:
        return self.counted * self.polymers[0].ring.timestep

    @property
    def paths(self) -> int:
        """How many have been kept for the engine."""
        return len(self.polymers[0].state.snapshots)

    @property
    def wanted(self) -> int:
        """How many there are to be."""
        return int(self._goals[_PATHS])

    def lengthen(self, counted: float, paths: int) -> None:
        """Go on until there are at least so many of each."""
        goals = self._goals
        first = self.polymers[0].ring.equilibration
        steps = -(-int(first + counted) // self._batch) * self._batch
        if steps > goals[_STEPS] or paths > goals[_PATHS]:
            goals[:2] = np.maximum(goals[:2], [steps, paths])
            self._schedule(max(first, self.step))

    def _schedule(self, now: int) -> None:
        left = max(1, self._goals[_PATHS] - self.paths)
        self._goals[_NEXT_PATH] = now + max(_CLOSEST, (self._goals[_STEPS] - now) // left)

    @property
    def has_blown_up(self) -> bool:
        return bool(np.isinf(self._conserved).any())

    def is_finished(self) -> bool:
        is_whole = self.step >= self._goals[_STEPS] and self.paths >= self._goals[_PATHS]
        return bool(is_whole or self.has_blown_up)

    def progress(self) -> tuple[float, float]:
        paths_ahead = max(0, self.wanted - self.paths)
        end = max(self.step + _CLOSEST * paths_ahead, int(self._goals[_STEPS]))
        return self.step * self.beads, (self.step if self.has_blown_up else end) * self.beads

    def advance(self, potential: Potential, rounds: int) -> int:
        rounds = min(rounds, self._batch - self.step % self._batch)
        if self._jumps:
            rounds = min(rounds, EVERY - self.step % EVERY)
        try:
            evaluations = sum(polymer.advance(potential, rounds) for polymer in self.polymers)
        except BlownUp:
            self._conserved[:] = np.inf
            return 0
        if rounds and self.step % self._batch == 0:
            self._after_a_batch()
        if self._jumps and rounds and self.step % EVERY == 0:
            for polymer in self.polymers:
                state = polymer.state
                evaluations += self._jumps.attempt(polymer.ring, state.motion, potential, state.rng)
        return evaluations

    def _after_a_batch(self) -> None:
        first = self.polymers[0]
        conserved = np.array([polymer.state.motion.observed[LATEST] for polymer in self.polymers])
        heat = first.ring.beta * np.abs(conserved - self._conserved)
        if np.any(heat > _most_heat(first.ring.mode_masses.size)):
            self._conserved[:] = np.inf
            return
        self._conserved[:] = conserved
        if self._jumps or first.ring.wall.outputs:
            regions.add_latest_batch(self._by_region, first, self.atoms, self._jumps)
        if len(self.polymers) > 1 and self._turns_freely:
            _turn_onto(*self.polymers)
        if self.paths < self._goals[_PATHS] and self.step >= self._goals[_NEXT_PATH]:
            for polymer in self.polymers:
                polymer.take_snapshot()
            self._schedule(self.step)

    def by_region(self) -> regions.ByRegion | None:
        return regions.by_region(self._by_region)

    def estimate(self) -> Estimate:
        """The rings' blocks stand side by side, so that the error is that of their difference."""
        blocks = [polymer.state.control_variates.samples for polymer in self.polymers]
        weight = len(self.polymers[0].ring.masses.values)
        columns = [
            (block.sums[:, weight], block.sums[:, weight + 1 + self.atoms]) for block in blocks
        ]
        sums = np.column_stack(
            [column for total, by_atom in columns for column in (total, by_atom.mean(axis=1))]
        )
        joint = Blocks.empty(sums.shape[1])._replace(sums=sums, counts=blocks[0].counts)
        return Samples([joint]).estimate(
            lambda means: (means[:, 1::2] / means[:, ::2] @ self.factors - self._harmonic)[:, None]
        )
