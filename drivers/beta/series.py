"""One run of a ring polymer, or of two that share their random numbers, and its corrections."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.common.paths.polymer import RingPolymer, State
from drivers.common.paths.reweighting import path_weights, relative_error_of
from drivers.common.paths.snapshots import Corrected, Snapshot
from drivers.common.statistics.blocks import Blocks
from drivers.common.statistics.estimates import Estimate, Samples, variance_of_sum
from farm.basics.arrays import Floats, Integers
from farm.basics.errors import RunError
from farm.kernels.potential import Potential
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import CompiledWalker, Walker

_BEADS = 4  # of each path that goes to the engine
FOR_EACH_PATH = _BEADS + 1  # evaluations, since one bead is also displaced
_OUTLIER, _NOTICEABLE = 12.0, 0.02  # times the usual miss of a path's energy, and in kT
_STEPS, _PATHS, _NEXT_PATH = range(3)
_CLOSEST = 128  # steps between those paths


class _State(NamedTuple):
    polymers: list[State]
    goals: Integers  # the steps, the paths for the engine, and the step of the next such path


def _turn_onto(first: RingPolymer, second: RingPolymer) -> None:
    """Turn the second ring to keep the noise of both alike. That changes none of its averages."""
    motion = second.state.motion
    one, two = (own.state.motion.path.reshape(-1, 3) for own in (first, second))
    rotation = Rotation.align_vectors(one - one.mean(axis=0), two - two.mean(axis=0))[0].as_matrix()
    motion.path[:] = motion.path @ rotation.T
    for own in motion.modes, motion.velocities:
        own[:] = (rotation @ own.reshape(-1, 3, own.shape[1])).reshape(own.shape)


class Series(CompiledWalker):
    """A run that samples the anharmonic part of d ln beta / d lambda, m'/m (K - K_harmonic) / kT.

    That is averaged over the atoms. A clumped pair has two rings, and gives their difference.
    `harmonic` has K_harmonic for each ring.
    """

    def __init__(
        self, polymers: Sequence[RingPolymer], atoms: Integers, harmonic: Floats, turns_freely: bool
    ) -> None:
        self.polymers, self.atoms, self._turns_freely = polymers, atoms, turns_freely
        ring, log = polymers[0].ring, polymers[0].state.quiet.log
        self._goals, self._batch = np.zeros(3, np.int64), len(log.steps) * log.every
        rate = ring.beta * ring.masses.log_derivatives[atoms[0]]
        self.factors = rate * np.array([-1.0, 1.0])[-len(polymers) :]
        self._harmonic = self.factors @ harmonic
        self.beads = len(ring.times) * len(polymers)  # in each step

    @property
    def state(self) -> _State:
        return _State([polymer.state for polymer in self.polymers], self._goals)

    @state.setter
    def state(self, state: _State) -> None:
        self._goals = state.goals
        for polymer, own in zip(self.polymers, state.polymers, strict=True):
            polymer.state = own

    @property
    def step(self) -> int:
        return self.polymers[0].step

    @property
    def counted(self) -> int:
        return self.polymers[0].counted

    @property
    def paths(self) -> int:
        """How many have been kept for the engine."""
        return len(self.polymers[0].state.snapshots)

    @property
    def wanted(self) -> int:
        """How many there are to be."""
        return int(self._goals[_PATHS])

    def lengthen(self, counted: float, paths: int) -> None:
        """Go on until there are at least so many of each."""
        goals, first = self._goals, self.polymers[0].ring.equilibration
        steps = -(-int(first + counted) // self._batch) * self._batch
        if steps > goals[_STEPS] or paths > goals[_PATHS]:
            goals[:2] = np.maximum(goals[:2], [steps, paths])
            self._schedule(max(first, self.step))

    def _schedule(self, now: int) -> None:
        left = max(1, self._goals[_PATHS] - self.paths)
        self._goals[_NEXT_PATH] = now + max(_CLOSEST, (self._goals[_STEPS] - now) // left)

    def is_finished(self) -> bool:
        return bool(self.step >= self._goals[_STEPS] and self.paths >= self._goals[_PATHS])

    def progress(self) -> tuple[float, float]:
        return self.step * self.beads, max(self.step, int(self._goals[_STEPS])) * self.beads

    def advance(self, potential: Potential, rounds: int) -> int:
        rounds = min(rounds, self._batch - self.step % self._batch)
        evaluations = sum(polymer.advance(potential, rounds) for polymer in self.polymers)
        if rounds and self.step % self._batch == 0:
            if len(self.polymers) > 1 and self._turns_freely:
                _turn_onto(*self.polymers)
            if self.paths < self._goals[_PATHS] and self.step >= self._goals[_NEXT_PATH]:
                for polymer in self.polymers:
                    polymer.take_snapshot()
                self._schedule(self.step)
        return evaluations

    def estimate(self) -> Estimate:
        """The rings' blocks stand side by side, so that the error is that of their difference."""
        blocks = [polymer.state.quiet.samples for polymer in self.polymers]
        weight = len(self.polymers[0].ring.masses.values)
        columns = [(own.sums[:, weight], own.sums[:, weight + 1 + self.atoms]) for own in blocks]
        sums = np.column_stack(
            [own for total, by_atom in columns for own in (total, by_atom.mean(axis=1))]
        )
        joint = Blocks.empty(sums.shape[1])._replace(sums=sums, counts=blocks[0].counts)
        return Samples([joint]).estimate(
            lambda means: (means[:, 1::2] / means[:, ::2] @ self.factors - self._harmonic)[:, None]
        )


class Correction(Walker):
    """The engine's evaluations on a series' paths."""

    keeps_orbitals = False

    def __init__(self, series: Series, guide: Potential) -> None:
        self._series, self._guide = series, guide
        # By path, ring and surface: the kinetic energy, and the log weights of both orders.
        self.state: Floats = np.empty((0, len(series.polymers), 2, 3))

    @property
    def cost(self) -> int:
        """The evaluations for each path."""
        return FOR_EACH_PATH * len(self._series.polymers)

    def _waiting(self) -> list[tuple[RingPolymer, int, Snapshot]]:
        return self._snapshots(range(len(self.state), self._series.paths))

    def _snapshots(self, indices: Sequence[int]) -> list[tuple[RingPolymer, int, Snapshot]]:
        return [
            (own, index, Snapshot(own.ring, self._guide, own.state.snapshots[index], _BEADS, True))
            for index in indices
            for own in self._series.polymers
        ]

    def ask(self) -> Request | None:
        geometries = [snapshot.geometries for *_, snapshot in self._waiting()]
        return Request(np.concatenate(geometries), may_fail=True) if geometries else None

    def progress(self) -> tuple[float, float]:
        return len(self.state), self._series.paths

    def tell(self, results: Results) -> None:
        rows, first = [], 0
        for polymer, index, snapshot in self._waiting():
            assert polymer.pairs is not None
            own = slice(first, first + len(snapshot.geometries))
            found, first = Results(results.energies[own], results.gradients[own]), own.stop
            if not np.isfinite(found.energies).all():
                rows.append(np.full((2, 3), np.nan))
                continue
            both = Corrected(snapshot, found).quiet_rows(
                polymer.pairs, polymer.state.coefficients[index]
            )
            kinetic = both[:, both.shape[1] // 2 + self._series.atoms].mean(axis=1)
            rows.append(np.column_stack([kinetic, both[:, -2:]]))
        if results.errors and 3 * np.isnan(rows).any(axis=(1, 2)).sum() > max(len(rows), 3):
            raise RunError(f"the engine failed on many paths: {min(results.errors.values())}")
        self.state = np.concatenate([self.state, np.reshape(rows, (-1, *self.state.shape[1:]))])

    def geometries(self, paths: Sequence[int]) -> Floats:
        """Those that the engine has evaluated for these paths."""
        return np.concatenate([snapshot.geometries for *_, snapshot in self._snapshots(paths)])

    def outlier(self) -> int | None:
        """A path whose energy the guide misses by far more than that of the others."""
        logs = self.state[:, :, 1, 1]
        misses = np.nan_to_num(np.abs(logs - np.nanmedian(logs, axis=0)))
        is_far = misses.max() > max(_OUTLIER * np.median(misses), _NOTICEABLE)
        return int(misses.max(axis=1).argmax()) if is_far else None

    @property
    def rows(self) -> Floats:
        """Those of the paths on which the engine did not fail."""
        return np.asarray(self.state[np.isfinite(self.state).all(axis=(1, 2, 3))])

    def estimate(self) -> tuple[float, float]:
        """The engine's value less the guide's, and its error."""
        (values, _, logs), count = self.rows.transpose(3, 0, 2, 1), len(self.rows)
        weights = path_weights(logs, self.relative_error > 0)
        means, factors = (weights * values).sum(axis=0), np.outer([-1, 1], self._series.factors)
        # What leaving each path out would change, which is the jackknife.
        left = 1 - (weights[:, :1] if self.relative_error else weights)
        changes = (factors * weights * (values - means) / left).sum(axis=(1, 2))
        variance = changes.var() * (count - 1)
        if count >= 32:  # so many paths lie close together, and may follow a slow motion
            variance = max(variance, variance_of_sum([(changes - changes.mean())[:, None]])[0])
        return float((factors * means).sum()), float(np.sqrt(variance))

    @property
    def mismatch(self) -> float:
        """The spread of the guide's error in a path's energy, in kT."""
        return float(self.rows[:, :, 1, 1].std(axis=0, ddof=1).max())

    @property
    def relative_error(self) -> float:
        return relative_error_of(self.mismatch, self._series.polymers[0].system)
