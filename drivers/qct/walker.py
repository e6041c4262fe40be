"""A trajectory as a walker. If its engine fails, it ends there and the others go on."""

import math

import numpy as np

from drivers.common.sampling.trajectory import until_frame, write_frame
from drivers.common.statistics.blocks import Blocks
from drivers.qct import dynamics
from drivers.qct.dynamics import Motion, Rules
from drivers.qct.settings import QctSettings
from farm.basics.arrays import Floats
from farm.chemistry.system import System
from farm.kernels.potential import Potential
from farm.runs.tape import Tape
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
        modes = len(rules.minima.frequencies)
        self.state = Motion(
            counts=np.zeros(4, dtype=np.int64),
            x=start[0].copy(),
            v=start[1].copy(),
            stages=np.zeros((0 if rules.is_verlet else 5, *start.shape)),
            quaternion=np.array([1.0, 0.0, 0.0, 0.0]),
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

    def frame(self) -> Floats:
        return self.state.x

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
        self._write_frame()
        rounds = until_frame(self.step, self._every, rounds)
        return dynamics.steps(self._rules, self.state, potential, rounds, self._end)

    def _write_frame(self) -> None:
        if self._tape and self.step % self._every == 0 and not self.state.counts[dynamics.STAGE]:
            write_frame(self._tape, self._system, self.state.x, self.step)
