"""One run of a ring polymer, or of two that share their random numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.common.rings.polymer import RingPolymer, State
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

    That is averaged over the atoms. A clumped pair has two rings, and gives their difference.
    `harmonic` has K_harmonic for each ring.
    """

    def __init__(
        self, polymers: Sequence[RingPolymer], atoms: Integers, harmonic: Floats, turns_freely: bool
    ) -> None:
        self.polymers = polymers
        self.atoms = atoms
        self._turns_freely = turns_freely
        ring = polymers[0].ring
        log = polymers[0].state.control_variates.log
        self._goals = np.zeros(3, np.int64)
        self._batch = len(log.steps) * log.every
        rate = ring.beta * ring.masses.log_derivatives[atoms[0]]
        self.factors = rate * np.array([-1.0, 1.0])[-len(polymers) :]
        self._harmonic = self.factors @ harmonic
        self.beads = len(ring.times) * len(polymers)  # in each step

    @property
    def state(self) -> _State:
        return _State([polymer.state for polymer in self.polymers], self._goals)

    @state.setter
    def state(self, state: _State) -> None:
        self._goals = state.goals
        for polymer, of_ring in zip(self.polymers, state.polymers, strict=True):
            polymer.state = of_ring

    @property
    def step(self) -> int:
        return self.polymers[0].rounds

    @property
    def counted(self) -> int:
        return self.polymers[0].counted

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

    def is_finished(self) -> bool:
        return bool(self.step >= self._goals[_STEPS] and self.paths >= self._goals[_PATHS])

    def progress(self) -> tuple[float, float]:
        return self.step * self.beads, max(self.step, int(self._goals[_STEPS])) * self.beads

    def advance(self, potential: Potential, rounds: int) -> int:
        rounds = min(rounds, self._batch - self.step % self._batch)
        evaluations = sum(polymer.advance(potential, rounds) for polymer in self.polymers)
        if rounds and self.step % self._batch == 0:
            if len(self.polymers) > 1 and self._turns_freely:
                _turn_onto(*self.polymers)
            if self.paths < self._goals[_PATHS] and self.step >= self._goals[_NEXT_PATH]:
                for polymer in self.polymers:
                    polymer.take_snapshot()
                self._schedule(self.step)
        return evaluations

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
