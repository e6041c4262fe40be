"""A trajectory as a sampler. If its engine fails, it ends there and the others go on."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.common.sampling.sampler import Sampler
from drivers.common.statistics.blocks import Blocks
from drivers.qct import dynamics
from drivers.qct.dynamics import TrajectorySetup, TrajectoryState
from farm.basics.arrays import Floats
from farm.kernels.lanes import LANES
from farm.kernels.potential import Potential
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import Surface
from farm.scheduling.walkers import CompiledWalker


class Trajectory(Sampler):
    """`start` is the positions and the velocities. `bins` is the size of its pair histogram."""

    state: TrajectoryState

    def __init__(self, rules: TrajectorySetup, steps: int, start: Floats, bins: int = 0) -> None:
        self.rounds_per_step = 1 if rules.is_verlet else 4
        self.end = steps * self.rounds_per_step + 1
        self._rules = rules
        self._steps = steps
        modes = len(rules.windows)
        frames = max(1, len(rules.molecules.firsts) - 1)
        self.state = TrajectoryState(
            counts=np.zeros(4, dtype=np.int64),
            x=start[0].copy(),
            v=start[1].copy(),
            stages=np.zeros((0 if rules.is_verlet else 5, *start.shape)),
            quaternion=np.tile([1.0, 0.0, 0.0, 0.0], frames),
            actions=np.full(modes, math.nan),
            observed=np.zeros(4),
            samples=Blocks.empty(rules.coordinates.outputs + modes, blocks=64),
            pairs=np.zeros(bins),
        )

    @property
    def steps_made(self) -> int:
        return min(int(self.state.counts[dynamics.STEP]), self._steps)

    @property
    def rounds(self) -> int:
        step, stage = self.state.counts[[dynamics.STEP, dynamics.STAGE]]
        return int(self.rounds_per_step * step + stage)

    def is_finished(self) -> bool:
        return dynamics.is_over(self.state, self._steps)

    def progress(self) -> tuple[float, float]:
        return self._steps if self.state.counts[dynamics.FATE] else self.steps_made, self._steps

    def request(self) -> Request:
        return Request(self.state.x[None], may_fail=True)

    def step(self, results: Results) -> None:
        dynamics.step(self._rules, self.state, results.energies[0], results.gradients[0])

    def steps(self, potential: Potential, count: int) -> int:
        return dynamics.steps(self._rules, self.state, potential, count, self._steps)


class TrajectoryBatch(CompiledWalker):
    """Up to four trajectories in step, since a learned surface is quicker for four at once.

    Each one's course is exactly what it would be alone.
    """

    def __init__(self, members: Sequence[Trajectory]) -> None:
        self._members = members
        self._rules = members[0]._rules
        self._end = members[0]._steps
        self.size = len(members)
        self.batch = list[int]()

    @property
    def state(self) -> list[TrajectoryState]:
        return [member.state for member in self._members]

    @state.setter
    def state(self, motions: list[TrajectoryState]) -> None:
        for member, motion in zip(self._members, motions, strict=False):
            member.state = motion

    @property
    def _current(self) -> Sequence[Trajectory]:
        """Those that are running, or all at the end."""
        return [member for member in self._members if not member.is_finished()] or self._members

    @property
    def rounds(self) -> int:
        return min(member.rounds for member in self._current)

    def frames(self) -> list[Floats]:
        return [member.state.x for member in self._current]

    def is_finished(self) -> bool:
        return all(member.is_finished() for member in self._members)

    def progress(self) -> tuple[float, float]:
        return sum(member.progress()[0] for member in self._members), self.size * self._end

    def advance(self, potential: Potential, rounds: int) -> int:
        self.batch = [at for at, member in enumerate(self._members) if not member.is_finished()]
        running = [self._members[at] for at in self.batch]
        rounds = min(member.observe(rounds) for member in running)
        lanes = (running * LANES)[:LANES]  # one length, compiled once
        motions = tuple(member.state for member in lanes)
        return dynamics.steps_together(
            self._rules, motions, len(running), potential, rounds, self._end
        )


def in_batches(trajectories: Sequence[Trajectory], surface: Surface) -> list[TrajectoryBatch]:
    size = LANES if surface.potential and surface.potential.batch_address else 1
    firsts = range(0, len(trajectories), size)
    return [TrajectoryBatch(trajectories[first : first + size]) for first in firsts]
