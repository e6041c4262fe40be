"""Ring polymers that move on a guide, and the engine's evaluations that correct them."""

import functools

import numpy as np

from drivers.common.structure.coordinates import add_path_means
from drivers.pimd import dynamics
from drivers.pimd.dynamics import Ring
from drivers.pimd.estimators import measure
from drivers.pimd.modes import mode_forces
from drivers.pimd.settings import PimdSettings
from drivers.pimd.walker import RingPolymer
from farm.basics.arrays import Floats
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job
from farm.runs.tape import Tape
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import Walker


class GuidedRing(RingPolymer):
    """A ring polymer on the guide, which keeps its path every `correct_every` steps."""

    def advance(self, potential: Potential, rounds: int) -> int:
        every, counted = self._settings.correct_every, self.step - self._settings.equilibration
        if rounds and counted >= 0 and self.step % every == 0:
            self.state.snapshots.append(self.state.motion.path.copy())
            self.state.excesses.append(float(self.state.excess[0]))
        return super().advance(potential, min(rounds, every - self.step % every))


@functools.cache
def contraction(beads: int, fewer: int) -> Floats:
    """The matrix that keeps a ring's slowest modes (Markland and Manolopoulos, 2008)."""
    from scipy.signal import resample

    return np.asarray(resample(np.eye(beads), fewer))


class ContractedRing(GuidedRing):
    """The engine's excess over the guide acts on a smaller ring, as an impulse every few steps."""

    is_compiled = False

    def __init__(
        self,
        job: Job,
        settings: PimdSettings,
        ring: Ring,
        hessian: Floats | None,
        rng: np.random.Generator,
        tape: Tape | None,
        guide: Potential,
    ) -> None:
        super().__init__(job, settings, ring, hessian, rng, False, tape)
        self._end += -self._end % settings.outer_steps
        self._guide = guide
        self._matrix = contraction(len(ring.times), settings.contracted_beads)

    def ask(self) -> Request | None:
        return Request(self._contracted()) if self.step < self._end else None

    def tell(self, results: Results) -> None:
        ring, motion, outer = self.ring, self.state.motion, self._settings.outer_steps
        energies, gradients = predict(self._guide, self._contracted())
        excess = np.mean(results.energies - energies)
        motion.ledger[dynamics.HEAT] += excess - self.state.excess[0]
        self.state.excess[0] = excess
        (fewer, beads), excess_gradients = self._matrix.shape, results.gradients - gradients
        spread = np.einsum("jk,jad->kad", self._matrix * beads / fewer, excess_gradients).reshape(
            beads, -1
        )
        forces = mode_forces(
            ring.variables, np.ascontiguousarray(spread), np.zeros(excess_gradients[0].size)
        )
        dynamics.kick(motion.velocities, forces, ring.mode_masses, outer * ring.timestep)
        until = self.step + outer
        while self.step < until:
            self.advance(self._guide, until - self.step)

    def _contracted(self) -> Floats:
        return np.asarray(np.einsum("jk,kad->jad", self._matrix, self.state.motion.path))


class Correction(Walker):
    """One path's sample on the guide and on the engine: the estimators, then two log weights.

    The first weight leads to that potential's distribution, and the second on to fourth order.
    """

    def __init__(self, ring: Ring, path: Floats, excess: float, guide: Potential) -> None:
        self._ring, self._path, self._excess, self._guide = ring, path, excess, guide
        self.state: Floats = np.empty(0)

    def ask(self) -> Request | None:
        return None if self.state.size else Request(self._path)

    def tell(self, results: Results) -> None:
        energies, gradients = predict(self._guide, self._path)
        weight = -self._ring.beta * (np.mean(results.energies - energies) - self._excess)
        rows = (
            self._row(energies, gradients, 0),
            self._row(results.energies, results.gradients, weight),
        )
        self.state = np.array(rows)

    def _row(self, energies: Floats, gradients: Floats, weight: float) -> Floats:
        ring, path, columns = self._ring, self._path, self._ring.columns
        values = np.zeros(columns.total)
        values[columns.potential] = energies.mean()
        add_path_means(ring.coordinates, path, values, columns.coordinates)
        fourth = measure(
            columns, ring.masses, ring.beta, path, path.mean(axis=0), gradients, values
        )
        return np.append(values, [weight, weight + fourth])
