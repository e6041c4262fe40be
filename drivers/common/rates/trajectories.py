"""Short trajectories from a dividing surface, which only note the side that they are on."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.sampling.sampler import Sampler
from drivers.common.sampling.trajectory import kick_and_drift
from drivers.common.structure.coordinates import evaluate, margin
from farm.basics.arrays import Floats, Integers
from farm.inputs.expressions import Code
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, gradient_at
from farm.scheduling.requests import Request, Results

_TIMES = 120  # at which the coordinate is noted, at most


class FluxSetup(NamedTuple):
    """What all the trajectories from one surface share."""

    timestep: float
    masses: Floats
    coordinate: Code
    wall: Code
    marks: Integers  # the steps at which the coordinate is noted, from 0 to the last

    @classmethod
    def of(
        cls, timestep: float, steps: int, masses: Floats, coordinate: Code, wall: Code
    ) -> "FluxSetup":
        marks = np.linspace(0, steps, 1 + min(steps, _TIMES)).round().astype(np.int64)
        return cls(timestep, masses, coordinate, wall, marks)


class FluxState(NamedTuple):
    """`x` awaits its gradient, and `v` is half a step behind."""

    counts: Integers  # the steps made, and the values noted
    x: Floats
    v: Floats
    values: Floats  # NaN from where the engine has failed


@kernel
def _step(setup: FluxSetup, state: FluxState, energy: float, gradient: Floats) -> None:
    """One step of velocity Verlet. A trajectory that reaches the wall stays there for good."""
    counts = state.counts
    dt = setup.timestep
    if not math.isfinite(energy + gradient.sum()):
        counts[1] = len(state.values)
        return
    kick_and_drift(state.x, state.v, gradient, setup.masses, dt if counts[0] else dt / 2, dt)
    counts[0] += 1
    is_out = not margin(setup.wall, state.x) > 0
    while counts[1] < len(state.values) and (is_out or setup.marks[counts[1]] == counts[0]):
        state.values[counts[1]] = evaluate(setup.coordinate, state.x)[0]
        counts[1] += 1


@kernel
def _steps(setup: FluxSetup, state: FluxState, potential: Potential, count: int) -> int:
    gradient = np.empty(state.x.shape)
    for done in range(count):
        if state.counts[1] == len(state.values):
            return done
        _step(setup, state, gradient_at(potential, state.x, gradient), gradient)
    return count


class FluxTrajectory(Sampler):
    """One trajectory. If its engine fails, it ends there and the others go on."""

    state: FluxState

    def __init__(self, setup: FluxSetup, x: Floats, v: Floats) -> None:
        self.end = int(setup.marks[-1])
        self._setup = setup
        values = np.full(len(setup.marks), math.nan)
        values[0] = evaluate(setup.coordinate, x)[0]
        self.state = FluxState(np.array([0, 1]), x.copy(), v.copy(), values)

    @property
    def rounds(self) -> int:
        return int(self.state.counts[0])

    def frames(self) -> list[Floats]:
        return [self.state.x]

    def is_finished(self) -> bool:
        return bool(self.state.counts[1] == len(self.state.values))

    def progress(self) -> tuple[float, float]:
        return int(self.state.counts[1]) - 1, len(self.state.values) - 1

    def request(self) -> Request:
        return Request(self.state.x[None], may_fail=True)

    def step(self, results: Results) -> None:
        _step(self._setup, self.state, results.energies[0], results.gradients[0])

    def steps(self, potential: Potential, count: int) -> int:
        return _steps(self._setup, self.state, potential, count)
