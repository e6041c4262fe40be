"""Ring-polymer trajectories from the top window, for the flux that goes on to the product.

Each start is run with a velocity across the coordinate and with its opposite, until it has fallen
well down one side. The flux is the same through every surface, so the window's own width is no
approximation.
"""

from typing import NamedTuple

import numpy as np

from drivers.common.rings import dynamics
from drivers.common.rings.polymer import RingPolymer
from drivers.common.rings.switch import linear
from drivers.common.structure.coordinates import differentiate, evaluate
from drivers.rate.windows import Umbrellas
from farm.basics.arrays import Floats
from farm.inputs.expressions import assemble
from farm.kernels.potential import Potential
from farm.scheduling.walkers import CompiledWalker

_STEPS, _LOOKS = 5, 400  # between two looks at the coordinate, and the most of those
_USUAL_STEPS = 150  # of a pair
PAIRS, WEIGHT, SPEED, FLUX, UNDECIDED = range(5)  # the sums


class Part(NamedTuple):
    """A term of ln k for each isotopologue. The errors of all but the first are of their ratios."""

    values: Floats
    errors: Floats


def ln_flux(sums: Floats) -> Part:
    """From those of each isotopologue's groups. The error is at least that of one more pair."""
    groups = sums.shape[1]
    flux, weight = sums[..., FLUX], sums[..., WEIGHT]
    whole_flux, whole_weight = np.maximum(flux.sum(axis=1), 1e-300), weight.sum(axis=1)
    influences = flux / whole_flux[:, None] - weight / whole_weight[:, None]
    influences[1:] -= influences[0]
    errors = np.sqrt(np.sum(influences**2, axis=1) * groups / (groups - 1))
    errors[0] = max(errors[0], sums[0, :, SPEED].sum() / whole_flux[0] / sums[0, :, PAIRS].sum())
    return Part(np.log(whole_flux / whole_weight), errors)


class Weighted(NamedTuple):
    """Paths of one isotopologue in one window."""

    paths: Floats
    weights: Floats


class TrajectoryPairs(CompiledWalker):
    """A group of pairs of trajectories. Those of all isotopologues share their random numbers."""

    state: Floats

    def __init__(
        self, umbrellas: Umbrellas, masses: Floats, starts: Weighted, key: tuple[int, ...]
    ) -> None:
        self.length = 0  # the pairs that it is to run
        self.state = np.zeros(5)
        self._umbrellas = umbrellas
        self._masses = masses
        self._starts = starts
        self._key = key

    @property
    def steps(self) -> int:
        """A guess, for the time left."""
        return _USUAL_STEPS * self.length

    def is_finished(self) -> bool:
        return bool(self.state[PAIRS] >= self.length)

    def progress(self) -> tuple[float, float]:
        return self.state[PAIRS], max(self.length, self.state[PAIRS])

    def _free_polymer(self, rng: np.random.Generator) -> RingPolymer:
        """With no window and no bath."""
        polymer = self._umbrellas.polymer(
            self._umbrellas.top, linear(self._masses, self._masses, 0), rng
        )
        no_bath = np.full(self._umbrellas.beads, np.inf)
        polymer.ring = polymer.ring._replace(wall=assemble([]), times=no_bath, equilibration=2**60)
        return polymer

    def advance(self, potential: Potential, rounds: int) -> int:
        evaluations = 0
        for _ in range(min(rounds, self.length - int(self.state[PAIRS]))):
            evaluations += self._pair(potential, int(self.state[PAIRS]))
        return evaluations

    def _pair(self, potential: Potential, number: int) -> int:
        """Maxwell's velocities, but Rayleigh's for the centroid's along the coordinate."""
        rng = self._umbrellas.job.rng(*self._key, number)
        polymer = self._free_polymer(rng)
        ring = polymer.ring
        place = int(number * (np.sqrt(5) - 1) / 2 % 1 * len(self._starts.paths))
        path = self._starts.paths[place]
        roots = np.sqrt(ring.beta * ring.mode_masses)
        normal = differentiate(self._umbrellas.code, path.mean(axis=0))[0].ravel() / roots[:, 0]
        speed = np.linalg.norm(normal)
        scaled = rng.standard_normal(roots.shape)
        scaled[:, 0] += (rng.rayleigh() - scaled[:, 0] @ normal / speed) * normal / speed
        ends = [self._end_of(polymer, potential, path, sign * scaled / roots) for sign in (1, -1)]
        (ahead, behind), steps = np.transpose(ends)
        weight = self._starts.weights[place]
        flux = weight * speed / np.sqrt(2 * np.pi)
        undecided = np.mean(steps == _STEPS * _LOOKS)
        self.state = np.add(self.state, [1, weight, flux, flux * (ahead - behind), undecided])
        return int(steps.sum()) * len(path)

    def _end_of(
        self, polymer: RingPolymer, potential: Potential, path: Floats, velocities: Floats
    ) -> tuple[float, int]:
        """1 for the product and 0 for the reactant, and the steps that it took."""
        umbrellas = self._umbrellas
        state = polymer.state
        motion = state.motion
        motion.step[0] = 0
        motion.path[:] = path
        motion.modes[:] = polymer.ring.variables.from_path(path.reshape(len(path), -1))
        motion.velocities[:] = velocities
        for _ in range(_LOOKS):
            dynamics.steps(
                polymer.ring, motion, potential, _STEPS, state.rng, state.control_variates.log
            )
            value = evaluate(umbrellas.code, motion.centroids)[0]
            if not umbrellas.commitments[0] < value < umbrellas.commitments[1]:
                break
        return float(value > umbrellas.top.low), polymer.rounds
