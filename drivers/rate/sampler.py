"""What the stages of a ring-polymer rate share at one temperature."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from drivers.common.rings.switch import inverse_sqrt
from drivers.rate.recrossing import TrajectoryPairs, Weighted
from drivers.rate.umbrella import EVERY, HeldRing
from drivers.rate.windows import Umbrellas, Window
from farm.basics.arrays import Floats
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

FIRST_STEPS, FIRST_PATHS = 2000, 16
FOR_PATHS = 10_000  # steps of the rings whose paths start trajectories, and go to the engine
_SAMPLE_EVERY = 4

Kept = TypeVar("Kept")


@dataclass
class Effort:
    """What one temperature is known to take. It grows with each round."""

    paths: int = FIRST_PATHS  # of each isotopologue and window, that the engine corrects
    beads: dict[str, int] = field(default_factory=dict)  # that each stage evaluates on the guide


class RateSampler:
    """It makes rings and runs them on the `surface`. Its `name` is that of all that it stores."""

    def __init__(
        self,
        run: Run,
        name: str,
        umbrellas: Umbrellas,
        surface: Surface,
        effort: Effort,
        most_steps: int,
    ) -> None:
        self.umbrellas = umbrellas
        self.most_steps = most_steps // EVERY * EVERY
        self._run = run
        self._name = name
        self._surface = surface
        self._effort = effort
        self._parent = umbrellas.job.system.masses

    def once(self, name: str, compute: Callable[[], Kept]) -> Kept:
        return self._run.once(f"{name} {self._name}", compute)

    def keep(self, name: str, rings: Sequence[HeldRing]) -> None:
        self._run.keep(f"{name} {self._name}", rings)

    def key(self, *index: int) -> tuple[int, ...]:
        return 1, round(1e9 * self.umbrellas.temperature), *index

    def ring(
        self, window: Window, key: Sequence[int], final: Floats | None = None, at: float = 0.0
    ) -> HeldRing:
        """On the way to the `final` masses. Only the top's and the reactant's paths are needed."""
        umbrellas = self.umbrellas
        masses = inverse_sqrt(self._parent, self._parent if final is None else final, at)
        every = _SAMPLE_EVERY if masses.log_derivatives.any() else 0
        polymer = umbrellas.polymer(window, masses, umbrellas.job.rng(*self.key(*key)), every)
        return HeldRing(
            umbrellas, window, polymer, window is umbrellas.top or window is umbrellas.reactant
        )

    def until_precise(
        self, name: str, work: Callable[[int], float], length: int, most: int
    ) -> None:
        """`work` goes on to a length, and returns its error over the goal."""
        for number in itertools.count(1):
            ratio = self.once(f"{name}, round {number}", partial(float, work(length)))
            if not ratio > 1 or length >= most:
                return
            length = min(
                most, int(length * np.clip(1.2 * min(ratio, 3) ** 2, 1.5, 6) // EVERY + 1) * EVERY
            )

    def walk(
        self,
        name: str,
        walkers: Sequence[HeldRing | TrajectoryPairs],
        lengths: Any,
    ) -> None:
        for walker, length in zip(walkers, np.broadcast_to(lengths, len(walkers)), strict=True):
            walker.length = max(walker.length, int(length))
        self._effort.beads[name] = self.umbrellas.beads * sum(one.steps for one in walkers)
        self._run.walk(f"{name} {self._name}", walkers, on=self._surface)

    def scaled(self, ring: HeldRing, final: Floats, sampled: Floats | None = None) -> Weighted:
        """Paths that were `sampled` with other masses, shrunk about their centroids for these."""
        paths = np.array(ring.paths)
        centroids = paths.mean(axis=1, keepdims=True)
        shrinking = np.sqrt((self._parent if sampled is None else sampled) / final)
        if (shrinking == 1).all() or paths.shape[1] == 1:
            return Weighted(paths, np.ones(len(paths)))
        scaled = centroids + shrinking[:, None] * (paths - centroids)
        before, after = (
            np.array([self._surface.evaluate(path).energies.mean() for path in each])
            for each in (paths, scaled)
        )
        rises = (after - before) / self.umbrellas.temperature
        return Weighted(scaled, np.exp(rises.mean() - rises))
