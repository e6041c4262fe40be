"""Ring polymers in windows, and the free energies that they give."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.common.rates.dividing_surface import bin_edges, log_density
from drivers.common.rings.polymer import RingPolymer, State
from drivers.common.statistics.estimates import Samples
from drivers.common.statistics.mbar import Mbar
from drivers.common.structure.coordinates import evaluate
from drivers.rate.windows import EQUILIBRATION, Course, Window
from farm.basics.arrays import Floats, Integers
from farm.basics.errors import RunError
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.scheduling.walkers import CompiledWalker

_EVERY = 10  # steps, from one sample to the next
_MOST_PATHS = 1024  # that are kept. Then every second one is dropped
_APART = 1.5  # times the sum of their spreads: two windows whose means are further get one between


class _State(NamedTuple):
    polymer: State
    samples: Floats  # the coordinate and the reactants' distance, for the centroid
    paths: list[Floats]
    spacing: Integers  # the steps between those paths


class HeldRing(CompiledWalker):
    """A ring polymer in a window. It may keep some of its paths."""

    def __init__(self, polymer: RingPolymer, code: Code, keeps_paths: bool) -> None:
        self.polymer = polymer
        self.length = 0  # the steps that are to count
        self.paths: list[Floats] = []
        self._code = code
        self._samples = np.empty((0, 2))
        self._spacing = np.array([2 * _EVERY if keeps_paths else 2**60])

    @property
    def state(self) -> _State:
        return _State(self.polymer.state, self._samples, self.paths, self._spacing)

    @state.setter
    def state(self, state: _State) -> None:
        self.polymer.state, self._samples, self.paths, self._spacing = state

    @property
    def samples(self) -> Floats:
        return self._samples[: self.polymer.counted // _EVERY]

    def is_finished(self) -> bool:
        return self.polymer.counted >= self.length

    def progress(self) -> tuple[float, float]:
        return self.polymer.rounds, max(EQUILIBRATION + self.length, self.polymer.rounds)

    def advance(self, potential: Potential, rounds: int) -> int:
        polymer = self.polymer
        if (lacking := self.length // _EVERY - len(self._samples)) > 0:
            self._samples = np.vstack([self._samples, np.zeros((lacking, 2))])
        end = min(polymer.rounds + rounds, EQUILIBRATION + self.length)
        evaluations = 0
        while polymer.rounds < end:
            count = min(_EVERY - polymer.rounds % _EVERY, end - polymer.rounds)
            evaluations += polymer.steps(potential, count)
            if polymer.counted and polymer.counted % _EVERY == 0:
                self._take_a_sample()
        return evaluations

    def _take_a_sample(self) -> None:
        path = self.polymer.state.motion.path
        counted = self.polymer.counted
        self._samples[counted // _EVERY - 1] = evaluate(self._code, path.mean(axis=0))[:2]
        if counted % self._spacing[0] == 0:
            self.paths.append(path.copy())
        if len(self.paths) == _MOST_PATHS:
            self.paths = self.paths[1::2]
            self._spacing = 2 * self._spacing

    def mass_derivative(self) -> tuple[float, float]:
        """d ln Q / d lambda = sum over atoms of (m' / m) K / kT, and its error."""
        ring = self.polymer.ring
        factors = ring.beta * ring.masses.log_derivatives[:, None]
        samples = Samples([self.polymer.state.control_variates.samples])
        found = samples.estimate(lambda means: means[:, : len(factors)] @ factors)
        return float(found.value[0]), float(found.error[0])


def filling(course: Course, windows: Sequence[Window], rings: Sequence[HeldRing]) -> list[Window]:
    """A window for each gap between those that have run."""
    seen = sorted((ring.samples[:, 0].mean(), ring.samples[:, 0].std()) for ring in rings)
    return [
        course.window_at((low * high_spread + high * low_spread) / (low_spread + high_spread), 1.3)
        for (low, low_spread), (high, high_spread) in itertools.pairwise(seen)
        if high - low > _APART * (low_spread + high_spread) and low < windows[0].low
    ]


class FreeEnergy(NamedTuple):
    """ln of the top window's partition function over the reactant's, and the profile in kT."""

    ln_ratio: float
    error: float
    profile: Floats  # rows of the coordinate, the free energy and its error


def free_energy(windows: Sequence[Window], rings: Sequence[HeldRing]) -> FreeEnergy:
    """The first two windows are the top's and the reactant's."""
    samples = np.concatenate([ring.samples for ring in rings])
    biases = np.column_stack([window.bias(samples) for window in windows])
    mbar = Mbar([[len(ring.samples)] for ring in rings], biases)
    if not mbar.is_connected:
        raise RunError(
            "the windows along the reaction coordinate do not overlap, so it does not describe "
            'this reaction. Write method = "instanton"'
        )
    ends = mbar.average(np.exp(-biases[:, :2]))
    error = mbar.error(ends.influence / ends.value @ np.array([[1.0], [-1.0]]))[0]
    values = samples[:, 0]
    edges = bin_edges(np.clip(values, *np.quantile(values, [0.02, 0.99])))
    logs = log_density(mbar, values, np.ones(len(values)), edges)
    centres = (edges[1:] + edges[:-1]) / 2
    profile = np.array([centres, np.nanmax(logs.value) - logs.value, mbar.error(logs.influence)])
    return FreeEnergy(float(np.log(ends.value[0] / ends.value[1])), float(error), profile)
