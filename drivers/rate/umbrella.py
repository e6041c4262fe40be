"""Ring polymers in windows, and the centroid's free energy by umbrella integration.

A window at c has the free energy F(c), whose slope is the mean pull of its spring:

    dF/dc = <c - coordinate> / width^2    (in kT)

For any pair of atoms, the force along their line has a mean of 4 kT / r. The misses from that are
control variates, which take nearly all of the thermostat's noise out of the pull.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import find_peaks
from scipy.special import logsumexp

from drivers.common.rings.polymer import RingPolymer, State
from drivers.common.statistics.estimates import Samples, variance_of_sum
from drivers.common.structure.coordinates import differentiate, evaluate
from drivers.rate.windows import EQUILIBRATION, Umbrellas, Window
from farm.basics.arrays import Floats, Integers
from farm.kernels.potential import Potential, predict
from farm.scheduling.walkers import CompiledWalker

EVERY = 10  # steps, from one sample to the next
_MOST_PATHS = 1024  # that are kept. Then every second one is dropped
_FOR_EACH_VARIATE = 6  # samples, at least
_BLOCKS = 512
_WALL = 5.0  # kT: the rise beyond the reactant's well at which the windows may end
_RIDGE = 1.5  # kT
_POINTS = 400


class _State(NamedTuple):
    polymer: State
    samples: Floats  # the spring's pull, and then the control variates
    paths: list[Floats]
    spacing: Integers  # the steps between those paths


class HeldRing(CompiledWalker):
    """A ring polymer in a window. It may keep some of its paths."""

    def __init__(
        self, umbrellas: Umbrellas, window: Window, polymer: RingPolymer, keeps_paths: bool
    ) -> None:
        self.window = window
        self.polymer = polymer
        self.length = 0  # the steps that are to count
        self.paths: list[Floats] = []
        self._code = umbrellas.code
        self._is_free = umbrellas.harmonic.is_free
        first, second = np.triu_indices(len(window.start), 1)
        nearest = np.argsort(np.linalg.norm(window.start[first] - window.start[second], axis=1))
        self._pairs = first[nearest], second[nearest]
        self._samples = np.empty((0, 1 + (len(first) if self._is_free else window.start.size)))
        self._spacing = np.array([2 * EVERY if keeps_paths else 2**60])

    @property
    def state(self) -> _State:
        return _State(self.polymer.state, self._samples, self.paths, self._spacing)

    @state.setter
    def state(self, state: _State) -> None:
        self.polymer.state, self._samples, self.paths, self._spacing = state

    @property
    def steps(self) -> int:
        return EQUILIBRATION + self.length

    def is_finished(self) -> bool:
        return self.polymer.counted >= self.length

    def progress(self) -> tuple[float, float]:
        return self.polymer.rounds, max(self.steps, self.polymer.rounds)

    def advance(self, potential: Potential, rounds: int) -> int:
        polymer = self.polymer
        if (lacking := self.length // EVERY - len(self._samples)) > 0:
            self._samples = np.pad(self._samples, [(0, lacking), (0, 0)])
        end = min(polymer.rounds + rounds, self.steps)
        evaluations = 0
        while polymer.rounds < end:
            count = min(EVERY - polymer.rounds % EVERY, end - polymer.rounds)
            evaluations += polymer.steps(potential, count)
            if polymer.counted and polymer.counted % EVERY == 0:
                self._take_a_sample(potential)
        return evaluations

    def _take_a_sample(self, potential: Potential) -> None:
        path = self.polymer.state.motion.path
        counted = self.polymer.counted
        if self.window.is_narrow:
            self._samples[counted // EVERY - 1] = self._pull_and_variates(potential, path)
        if counted % self._spacing[0] == 0:
            self.paths.append(path.copy())
        if len(self.paths) == _MOST_PATHS:
            self.paths = self.paths[1::2]
            self._spacing = 2 * self._spacing

    def _pull_and_variates(self, potential: Potential, path: Floats) -> Floats:
        """In a field, the force on each coordinate is a control variate instead."""
        ring = self.polymer.ring
        centroids = path.mean(axis=0)
        pull = (self.window.low - evaluate(self._code, centroids)[0]) / ring.wall_width**2
        gradient = ring.beta * predict(potential, path)[1].mean(axis=0)
        gradient -= pull * differentiate(self._code, centroids)[0]
        if not self._is_free:
            return np.append(pull, gradient)
        first, second = self._pairs
        apart = centroids[first] - centroids[second]
        along = np.sum((gradient[first] - gradient[second]) * apart, axis=1)
        return np.append(pull, (along - 4) / np.linalg.norm(apart, axis=1))

    def slope(self) -> tuple[float, float]:
        """dF/dc, and its error. Each half of the run takes its coefficients from the other."""
        samples = self._samples[: self.polymer.counted // EVERY]
        halves = np.array_split(samples[:, : 1 + len(samples) // (2 * _FOR_EACH_VARIATE)], 2)
        residuals = []
        for half, other in zip(halves, halves[::-1], strict=True):
            centred = other - other.mean(axis=0)
            coefficients = np.linalg.lstsq(centred[:, 1:], centred[:, 0], rcond=1e-3)[0]
            residuals.append(half[:, 0] - half[:, 1:] @ coefficients)
        series = np.concatenate(residuals)
        parts = np.array_split(series - series.mean(), min(_BLOCKS, len(series)))
        blocks = np.array([[part.sum()] for part in parts])
        return float(series.mean()), float(np.sqrt(variance_of_sum([blocks])[0]) / len(series))

    def mass_derivative(self) -> tuple[float, float]:
        """d ln Q / d lambda = sum over atoms of (m' / m) K / kT, and its error."""
        ring = self.polymer.ring
        factors = ring.beta * ring.masses.log_derivatives[:, None]
        samples = Samples([self.polymer.state.control_variates.samples])
        found = samples.estimate(lambda means: means[:, : len(factors)] @ factors)
        return float(found.value[0]), float(found.error[0])


class FreeEnergy:
    """From the slopes in the windows, by a cubic spline. A quadratic one shows what that misses.

    A bound reactant reaches down to the lower end of its own window.
    """

    def __init__(self, umbrellas: Umbrellas, rings: Sequence[HeldRing]) -> None:
        self._umbrellas = umbrellas
        self._order = np.argsort([ring.window.low for ring in rings])
        self._rings = [rings[at] for at in self._order]
        self._centres = np.array([ring.window.low for ring in self._rings])
        self._slopes, self._errors = np.transpose([ring.slope() for ring in self._rings])
        lowest = max(self._centres[0], umbrellas.reactant.low)
        self._values = np.linspace(lowest, self._centres[-1], _POINTS)
        self._integrals = self._integrals_to(self._values, 3)
        self._free = self._integrals @ self._slopes
        # The reactant is the furthest window if it is unbound, and otherwise all of them.
        self._shares = np.eye(_POINTS)[0]
        if not umbrellas.harmonic.is_unbound:
            self._shares = np.exp(-self._free - logsumexp(-self._free))

    def _integrals_to(self, values: Floats, degree: int) -> Floats:
        """The matrix that gives F at these values, less that at the top, from the slopes."""
        spline = make_interp_spline(self._centres, np.eye(len(self._centres)), degree)
        integral = spline.antiderivative()
        return np.asarray(integral(values) - integral(self._centres[-1]))

    @property
    def ln_ratio(self) -> float:
        """Of the top window's partition function, over the furthest one's or the whole well's."""
        if self._umbrellas.harmonic.is_unbound:
            return float(self._free[0])
        well = np.trapezoid(np.exp(self._free.min() - self._free), self._values)
        return float(self._free.min() - np.log(well / self._umbrellas.room))

    @property
    def noises(self) -> Floats:
        """Each window's part of the error, in the order in which they were given."""
        return np.asarray(np.abs(self._shares @ self._integrals) * self._errors)[
            np.argsort(self._order)
        ]

    @property
    def misfit(self) -> float:
        """The spline's error, as far as noise does not explain it."""
        change = self._shares @ (self._integrals_to(self._values, 2) - self._integrals)
        return float(np.sqrt(max((change @ self._slopes) ** 2 - change**2 @ self._errors**2, 0)))

    def profile(self) -> Floats:
        """Rows of the coordinate, the free energy above the reactant in kT, and its error."""
        relative = self._integrals - self._shares @ self._integrals
        return np.array(
            [self._values, relative @ self._slopes, np.sqrt(relative**2 @ self._errors**2)]
        )

    def ridge(self) -> float | None:
        """Beyond a molecule's first well, a barrier after which another conformer begins."""
        if self._umbrellas.harmonic.is_unbound or not self._umbrellas.harmonic.is_free:
            return None
        tops = find_peaks(self._free, prominence=_RIDGE)[0]
        beyond = [float(value) for value in self._values[tops] if value < self._umbrellas.foot]
        return max(beyond, default=None)

    def more_windows(self, tolerance: float) -> list[Window]:
        """Between those where the spline is in doubt, and beyond a well that has not yet ended."""
        umbrellas = self._umbrellas
        change = np.diff(
            self._integrals_to(self._centres, 2) - self._integrals_to(self._centres, 3), axis=0
        )
        doubts = np.abs(change @ self._slopes) - 2 * np.sqrt(change**2 @ self._errors**2)
        middles = (self._centres[1:] + self._centres[:-1]) / 2
        windows = [*map(umbrellas.window_at, middles[doubts > tolerance])]
        is_open = self._free[0] - self._free.min() < _WALL and not umbrellas.harmonic.is_unbound
        if is_open and self.ridge() is None and self._centres[0] > umbrellas.reactant.low:
            stride = np.diff(self._centres).max()
            if self._slopes[0] < 0:  # a steep wall is near
                stride = min(stride, _WALL / -self._slopes[0])
            centre = max(self._centres[0] - stride, umbrellas.reactant.low)
            windows.append(
                Window(centre, centre, self._rings[0].polymer.state.motion.centroids.copy())
            )
        return windows
