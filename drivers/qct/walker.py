"""A trajectory as a walker. If its engine fails, it ends there and the others go on."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.common.sampling.trajectory import until_frame, write_frame
from drivers.common.statistics.blocks import Blocks
from drivers.qct import dynamics
from drivers.qct.dynamics import Motion, Rules
from drivers.qct.settings import QctSettings
from farm.basics.arrays import Floats
from farm.basics.tape import Tape
from farm.chemistry.system import System
from farm.kernels.lanes import LANES
from farm.kernels.potential import Potential
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import CompiledWalker


class Trajectory(CompiledWalker):
    """`start` is the positions and the velocities. `bins` is the size of its pair histogram."""

    state: Motion

    def __init__(
        self,
        system: System,
        settings: QctSettings,
        rules: Rules,
        start: Floats,
        bins: int = 0,
        tape: Tape | None = None,
    ) -> None:
        self._system, self._rules, self._tape = system, rules, tape
        self._end, self._every = settings.steps, settings.trajectory_every
        modes, frames = len(rules.windows), max(1, len(rules.molecules.firsts) - 1)
        self.state = Motion(
            counts=np.zeros(4, dtype=np.int64),
            x=start[0].copy(),
            v=start[1].copy(),
            stages=np.zeros((0 if rules.is_verlet else 5, *start.shape)),
            quaternion=np.tile([1.0, 0.0, 0.0, 0.0], frames),
            actions=np.full(modes, math.nan),
            ledger=np.zeros(4),
            samples=Blocks.empty(rules.coordinates.outputs + modes, blocks=64),
            pairs=np.zeros(bins),
        )

    @property
    def step(self) -> int:
        return min(int(self.state.counts[dynamics.STEP]), self._end)

    @property
    def rounds(self) -> int:
        step, stage = self.state.counts[[dynamics.STEP, dynamics.STAGE]]
        return int(step if self._rules.is_verlet else 4 * step + stage)

    def is_finished(self) -> bool:
        return dynamics.is_over(self.state, self._end)

    def progress(self) -> tuple[float, float]:
        return self._end if self.state.counts[dynamics.FATE] else self.step, self._end

    def ask(self) -> Request | None:
        if self.is_finished():
            return None
        return Request(self.state.x[None], may_fail=True)

    def tell(self, results: Results) -> None:
        self._write_frame()
        dynamics.step(self._rules, self.state, results.energies[0], results.gradients[0])

    def advance(self, potential: Potential, rounds: int) -> int:
        return dynamics.steps(self._rules, self.state, potential, self.begin(rounds), self._end)

    def begin(self, rounds: int) -> int:
        """Write a frame if one is due, and return how many of the rounds come before the next."""
        self._write_frame()
        return until_frame(self.step, self._every, rounds)

    def _write_frame(self) -> None:
        if self._tape and self.step % self._every == 0 and not self.state.counts[dynamics.STAGE]:
            write_frame(self._tape, self._system, self.state.x, self.step)


class Convoy(CompiledWalker):
    """Up to four trajectories in step, since a learned surface is quicker for four at once.

    Each one's course is exactly what it would be alone.
    """

    def __init__(self, members: Sequence[Trajectory], rules: Rules, end: int) -> None:
        self._members, self._rules, self._end = members, rules, end
        self.size, self.batch = len(members), list[int]()

    @classmethod
    def of(
        cls, trajectories: Sequence[Trajectory], rules: Rules, end: int, in_batches: bool
    ) -> list["Convoy"]:
        size = LANES if in_batches else 1
        firsts = range(0, len(trajectories), size)
        return [cls(trajectories[first : first + size], rules, end) for first in firsts]

    @property
    def state(self) -> list[Motion]:
        return [own.state for own in self._members]

    @state.setter
    def state(self, motions: list[Motion]) -> None:
        for own, motion in zip(self._members, motions, strict=False):
            own.state = motion

    @property
    def _current(self) -> Sequence[Trajectory]:
        """Those that are running, or all at the end."""
        return [own for own in self._members if not own.is_finished()] or self._members

    @property
    def rounds(self) -> int:
        return min(own.rounds for own in self._current)

    def frames(self) -> list[Floats]:
        return [own.state.x for own in self._current]

    def is_finished(self) -> bool:
        return all(own.is_finished() for own in self._members)

    def progress(self) -> tuple[float, float]:
        return sum(own.progress()[0] for own in self._members), self.size * self._end

    def advance(self, potential: Potential, rounds: int) -> int:
        self.batch = [at for at, own in enumerate(self._members) if not own.is_finished()]
        running = [self._members[at] for at in self.batch]
        rounds = min(own.begin(rounds) for own in running)
        motions = tuple(own.state for own in running * LANES)[:LANES]  # one length, compiled once
        return dynamics.steps_together(
            self._rules, motions, len(running), potential, rounds, self._end
        )
