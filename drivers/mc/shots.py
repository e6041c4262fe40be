"""Short trajectories from a dividing surface, which only note the side that they are on."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.sampling.trajectory import kick_and_drift
from drivers.common.structure.coordinates import evaluate, margin
from farm.basics.arrays import Floats, Integers
from farm.inputs.expressions import Code
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, gradient_at
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import CompiledWalker

_TIMES = 120  # at which the coordinate is noted, at most


class Course(NamedTuple):
    """What all the trajectories from one surface share."""

    timestep: float
    masses: Floats
    coordinate: Code
    wall: Code
    marks: Integers  # the steps at which the coordinate is noted, from 0 to the last

    @classmethod
    def of(
        cls, timestep: float, steps: int, masses: Floats, coordinate: Code, wall: Code
    ) -> "Course":
        marks = np.linspace(0, steps, 1 + min(steps, _TIMES)).round().astype(np.int64)
        return cls(timestep, masses, coordinate, wall, marks)


class Flight(NamedTuple):
    """`x` awaits its gradient, and `v` is half a step behind."""

    counts: Integers  # the steps made, and the values noted
    x: Floats
    v: Floats
    values: Floats  # NaN from where the engine has failed


@kernel
def _step(course: Course, flight: Flight, energy: float, gradient: Floats) -> None:
    """One step of velocity Verlet. A trajectory that reaches the wall stays there for good."""
    counts, dt = flight.counts, course.timestep
    if not math.isfinite(energy + gradient.sum()):
        counts[1] = len(flight.values)
        return
    kick_and_drift(flight.x, flight.v, gradient, course.masses, dt if counts[0] else dt / 2, dt)
    counts[0] += 1
    is_out = not margin(course.wall, flight.x) > 0
    while counts[1] < len(flight.values) and (is_out or course.marks[counts[1]] == counts[0]):
        flight.values[counts[1]] = evaluate(course.coordinate, flight.x)[0]
        counts[1] += 1


@kernel
def _steps(course: Course, flight: Flight, potential: Potential, count: int) -> int:
    gradient = np.empty(flight.x.shape)
    for done in range(count):
        if flight.counts[1] == len(flight.values):
            return done
        _step(course, flight, gradient_at(potential, flight.x, gradient), gradient)
    return count


class Shot(CompiledWalker):
    """One trajectory. If its engine fails, it ends there and the others go on."""

    state: Flight

    def __init__(self, course: Course, x: Floats, v: Floats) -> None:
        self.size, self.batch = 1, [0]
        self._course, values = course, np.full(len(course.marks), math.nan)
        values[0] = evaluate(course.coordinate, x)[0]
        self.state = Flight(np.array([0, 1]), x.copy(), v.copy(), values)

    @property
    def rounds(self) -> int:
        return int(self.state.counts[0])

    def frames(self) -> list[Floats]:
        return [self.state.x]

    def is_finished(self) -> bool:
        return bool(self.state.counts[1] == len(self.state.values))

    def progress(self) -> tuple[float, float]:
        return int(self.state.counts[1]) - 1, len(self.state.values) - 1

    def ask(self) -> Request | None:
        return None if self.is_finished() else Request(self.state.x[None], may_fail=True)

    def tell(self, results: Results) -> None:
        _step(self._course, self.state, results.energies[0], results.gradients[0])

    def advance(self, potential: Potential, rounds: int) -> int:
        return _steps(self._course, self.state, potential, rounds)
