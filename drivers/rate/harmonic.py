"""Transition-state theory with quantum vibrations and classical rotations (Eyring, 1935).

    k = paths x (kT / 2 pi) x Q_saddle / Q_reactants x exp(-barrier / kT)

The ratio of two such rates is the isotope effect of Bigeleisen and Mayer (1947).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from drivers.common.rings.modes import spring_frequencies
from drivers.common.structure import thermochemistry
from drivers.common.structure.point_group import Operation, operations
from drivers.common.structure.vibrations import Modes, moves_freely, principal_moments
from drivers.rate.electronic import degeneracy_ratio
from drivers.rate.like_atoms import Labels
from drivers.rate.reaction import Reaction
from drivers.rate.stationary import StationaryPoint
from farm.basics.arrays import Floats
from farm.chemistry.units import WAVENUMBER

_SOFTEST = 10 * WAVENUMBER
_FREE = 0.05  # of the barrier's frequency: a model's softer mode is a free motion


def ln_rigid(x: Floats, masses: Floats, temperature: float) -> float:
    """Of translation in a unit volume, and of rotation. The lowest level about an axis is 1."""
    about_axes = np.sqrt(principal_moments(x, masses)[0] * temperature / (2 * np.pi))
    turning = {0: 1.0, 2: 4 * np.pi, 3: 8 * np.pi**2}[len(about_axes)]
    if len(about_axes) == 3:
        about_axes[0] = max(about_axes[0], 1 / (2 * np.pi))
    moving = (masses.sum() * temperature / (2 * np.pi)) ** 1.5
    return float(np.log(moving * turning * about_axes.prod()))


def _keeps_direction(operation: Operation, motion: Floats) -> bool:
    return bool(np.vdot(motion @ operation.matrix.T, motion[operation.order]) > 0)


def _images(symmetries: Sequence[Operation]) -> float:
    """1 over the symmetry number, and twice that if there is a mirror image."""
    rotations = sum(operation.is_rotation for operation in symmetries)
    return (2 if rotations == len(symmetries) else 1) / rotations


class HarmonicTheory(NamedTuple):
    """The conformers of the reactants and of the saddle point, each with the lowest first."""

    reaction: Reaction
    reactants: Sequence[StationaryPoint]
    saddles: Sequence[StationaryPoint]
    labels: Labels

    @property
    def is_free(self) -> bool:
        return moves_freely(self.reaction.job, self.saddles[0].hessian)

    @property
    def barrier(self) -> float:
        return self.saddles[0].energy - self.reactants[0].energy

    @property
    def is_unbound(self) -> bool:
        """Whether the reactants are two, or a model's is free to move."""
        frequencies = self.frequencies(self.reactants[0], self.reaction.job.system.masses, False)
        return self.reaction.is_bimolecular or bool((frequencies == 0).any())

    def barrier_frequency(self, masses: Floats) -> float:
        return self.saddles[0].unstable_mode(self.reaction.job, masses)[0]

    def _parts(self, is_saddle: bool) -> list[list[int]]:
        return (
            [list(range(len(self.saddles[0].positions)))] if is_saddle else self.reaction.molecules
        )

    def _signed_frequencies(
        self, point: StationaryPoint, masses: Floats, is_saddle: bool
    ) -> Floats:
        x = point.positions
        rows = np.arange(x.size).reshape(x.shape)
        found = []
        for atoms in self._parts(is_saddle):
            block = point.hessian[np.ix_(rows[atoms].ravel(), rows[atoms].ravel())]
            found += [*Modes.of(block, x[atoms], masses[atoms], self.is_free).frequencies]
        return np.array(found[is_saddle:])

    def frequencies(self, point: StationaryPoint, masses: Floats, is_saddle: bool) -> Floats:
        """All but the reaction's. A model's free motions have 0."""
        real = np.abs(self._signed_frequencies(point, masses, is_saddle))
        if self.is_free:
            return np.asarray(np.maximum(real, _SOFTEST))
        return np.where(real < _FREE * self.barrier_frequency(masses), 0.0, real)

    def ln_partition(
        self, point: StationaryPoint, masses: Floats, temperature: float, is_saddle: bool
    ) -> float:
        """From the point's own energy, and with no symmetry number."""
        frequencies = self.frequencies(point, masses, is_saddle)
        total = (
            -thermochemistry.vibrational(frequencies[frequencies > 0], temperature) / temperature
        )
        total += np.sum(frequencies == 0) * np.log(masses[0] * temperature / (2 * np.pi)) / 2
        for atoms in self._parts(is_saddle) if self.is_free else ():
            total += ln_rigid(point.positions[atoms], masses[atoms], temperature)
        return float(total)

    def beyond_the_beads(
        self, masses: Floats, temperature: float, beads: int, is_saddle: bool
    ) -> float:
        """ln Q of the lowest conformer's vibrations, less that of a ring with so many beads."""
        point = (self.saddles if is_saddle else self.reactants)[0]
        frequencies = self.frequencies(point, masses, is_saddle)
        frequencies = frequencies[frequencies > 0]
        springs = spring_frequencies(beads, 1 / temperature)[:, None]
        ring = -np.log(np.hypot(springs, frequencies) / (beads * temperature)).sum()
        return float(-thermochemistry.vibrational(frequencies, temperature) / temperature - ring)

    def _symmetries(self, point: StationaryPoint, masses: Floats) -> tuple[list[Operation], bool]:
        """Those of a saddle point that keep the reaction's direction, and whether all do."""
        motion = point.unstable_mode(self.reaction.job, masses)[1]
        every = operations(point.positions, masses)
        keeping = [operation for operation in every if _keeps_direction(operation, motion)]
        return keeping, len(keeping) == len(every)

    def is_symmetric(self, masses: Floats) -> bool:
        """Whether a symmetry of the saddle point turns the reactant into the product."""
        return self.is_free and not self._symmetries(self.saddles[0], masses)[1]

    def _count(self, point: StationaryPoint, is_saddle: bool) -> float:
        """Its images without labels. One that reverses the reaction leads to no other path.

        Of two chiral reactants, only one pair of enantiomers is present, and not two.
        """
        masses = self.reaction.masses[""]
        if not self.is_free:
            return 1.0
        if is_saddle:
            return _images(self._symmetries(point, masses)[0])
        groups = [operations(point.positions[at], masses[at]) for at in self.reaction.molecules]
        return float(np.prod([*map(_images, groups)])) / (2 if self.labels.are_both_chiral else 1)

    def symmetry_numbers(self, masses: Floats) -> list[int]:
        """Of each reactant, and then of the saddle point in the reaction's direction."""
        x = self.reactants[0].positions
        groups = [operations(x[atoms], masses[atoms]) for atoms in self.reaction.molecules]
        groups.append(self._symmetries(self.saddles[0], masses)[0])
        return [sum(operation.is_rotation for operation in group) for group in groups]

    def paths(self, masses: Floats) -> float:
        """The equivalent ones, from the lowest reactant through the lowest saddle point."""
        above, below = (
            self._count(points[0], is_saddle) * len(self.labels.placements(masses, is_saddle))
            for points, is_saddle in ((self.saddles, True), (self.reactants, False))
        )
        return above / below

    def ln_weight(
        self, point: StationaryPoint, masses: Floats, temperature: float, is_saddle: bool
    ) -> float:
        """A conformer's whole partition function, with its images and all places of its labels."""
        logs = [
            self.ln_partition(point, placed, temperature, is_saddle)
            for placed in self.labels.placements(masses, is_saddle)
        ]
        count = self._count(point, is_saddle)
        return float(np.log(count) + logsumexp(logs) - point.energy / temperature)

    def ln_conformers(self, masses: Floats, temperature: float, is_saddle: bool) -> Floats:
        points = self.saddles if is_saddle else self.reactants
        return np.array([self.ln_weight(one, masses, temperature, is_saddle) for one in points])

    def ln_mixing(
        self, point: StationaryPoint, masses: Floats, temperature: float, is_saddle: bool
    ) -> float:
        """From this conformer with its labels in one place, to all conformers with them anywhere.

        The number of those places is left to `paths`.
        """
        count = self._count(point, is_saddle) * len(self.labels.placements(masses, is_saddle))
        alone = (
            self.ln_partition(point, masses, temperature, is_saddle) - point.energy / temperature
        )
        every = logsumexp(self.ln_conformers(masses, temperature, is_saddle))
        return float(every - np.log(count) - alone)

    def ln_rate(self, masses: Floats, temperature: float) -> float:
        above, below = (
            logsumexp(self.ln_conformers(masses, temperature, is_saddle))
            for is_saddle in (True, False)
        )
        attempts = degeneracy_ratio(self.reaction, temperature) * temperature / (2 * np.pi)
        return float(np.log(attempts) + above - below)

    def softest(self) -> float:
        """The lowest frequency of the lowest reactant and saddle point, the reaction's aside."""
        masses = self.reaction.masses[""]
        points = (self.reactants[0], False), (self.saddles[0], True)
        every = [self._signed_frequencies(point, masses, is_saddle) for point, is_saddle in points]
        return float(np.concatenate(every).min(initial=np.inf))

    def barrier_with_zero_point(self, masses: Floats) -> float:
        above = self.frequencies(self.saddles[0], masses, True).sum()
        below = self.frequencies(self.reactants[0], masses, False).sum()
        return float(self.barrier + (above - below) / 2)
