"""Windows that hold a ring polymer's centroid along the reaction coordinate, and where they go."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.common.isotopes.reference import usual_beads, usual_timestep
from drivers.common.rings.polymer import RingPolymer, make_ring
from drivers.common.rings.settings import RingSettings
from drivers.common.rings.switch import Masses
from drivers.common.structure.coordinates import differentiate
from drivers.rate.coordinate import constant, coordinate_of, joined, values_of
from drivers.rate.harmonic import HarmonicTheory
from drivers.rate.path import ReactionPath
from farm.basics.arrays import Floats
from farm.chemistry.units import ANGSTROM
from farm.inputs.expressions import Op, assemble

EQUILIBRATION = 500
_HOLD = 6.0  # a window's stiffness, over that of the barrier's top
_SPACING, _WIDENING = 2.0, 0.3  # between windows: so many widths, or that share of the way so far
_FEWEST = 7  # windows
_CLEAR = 3.5 * ANGSTROM  # between two reactants, however they are turned
_COMMITTED, _DEEP = 0.7, 15.0  # the share of either slope, or the kT, that a trajectory falls by
_ABOVE_THE_TOP = 0.2  # kT
_PLACINGS = 3000


class Window(NamedTuple):
    """It is flat from `low` to `high`, and harmonic beyond. Most have the two the same."""

    low: float
    high: float
    start: Floats

    @property
    def is_narrow(self) -> bool:
        return self.low == self.high


class Umbrellas:
    """The windows of one temperature, from the reactant to the top of the barrier.

    Every window's spring reaches kT / 2 at one `width`.
    """

    def __init__(
        self, harmonic: HarmonicTheory, path: ReactionPath, temperature: float, beads: int | None
    ) -> None:
        self.job = job = harmonic.reaction.job
        self.harmonic = harmonic
        self.temperature = temperature
        self.changing = path.formed + path.broken
        self.coordinate = coordinate_of(harmonic, path)
        self.code = assemble([self.coordinate.expression])
        lightest = np.min([*harmonic.reaction.masses.values()], axis=0)
        points = (harmonic.reactants[0], False), (harmonic.saddles[0], True)
        fastest = max(harmonic.frequencies(at, lightest, top).max(initial=0) for at, top in points)
        fastest = max(fastest, math.sqrt(_HOLD) * harmonic.barrier_frequency(lightest))
        self.beads = beads or usual_beads(fastest, temperature)
        self.timestep = usual_timestep(fastest)
        approach = self._approach(path)
        self._frames = frames = np.concatenate([approach, path.positions])
        saddle = len(approach) + path.top
        values = values_of(self.coordinate.expression, frames)
        before = np.minimum.accumulate(values[saddle::-1])[:0:-1]
        after = np.maximum.accumulate(values[saddle:])
        self._values = np.append(before, after) + 1e-9 * (np.arange(len(values)) - saddle)
        frequency, motion = harmonic.saddles[0].unstable_mode(job, job.system.masses)
        slope = abs(np.vdot(differentiate(self.code, frames[saddle].copy())[0], motion))
        self.width = slope / frequency * math.sqrt(temperature / _HOLD)
        self.foot = float(self._values[0])
        self.top = self.window_at(values[saddle])
        self.reactant = self._of_the_reactant()
        self.commitments = self._commitments(path)

    def _approach(self, path: ReactionPath) -> Floats:
        """Geometries that lead up to the path, from where two reactants hardly interact."""
        reaction = self.harmonic.reaction
        x = path.positions[0]
        if self.harmonic.is_unbound and not reaction.is_bimolecular:
            return self.harmonic.reactants[0].positions[None]
        if not reaction.is_bimolecular:
            return path.positions[:0]
        distances = np.linalg.norm(x[:, None] - x, axis=2)
        sizes = sum(distances[np.ix_(atoms, atoms)].max() for atoms in reaction.molecules)
        gap = distances[np.ix_(*reaction.molecules)].min()
        further = np.linspace(max(_CLEAR + sizes - gap, 0.1), 0, 8, endpoint=False)
        return np.array([reaction.separated(x, by) for by in further])

    def _of_the_reactant(self) -> Window:
        """The furthest window, or for a bound reactant all that lies before the top."""
        foot = self.window_at(self._values[0])
        if self.harmonic.is_unbound:
            return foot
        reach = (self.top.low - foot.low) * (1 if self.coordinate.is_torsion else 1e3)
        return Window(foot.low - reach, self.top.low - self.room / 2, foot.start)

    def _commitments(self, path: ReactionPath) -> tuple[float, float]:
        """The values from which a trajectory counts as reactant, and as product."""
        values = values_of(self.coordinate.expression, path.positions)
        found = []
        for side in np.s_[path.top :: -1], np.s_[path.top :]:
            falls = path.energies[path.top] - path.energies[side]
            enough = min(_COMMITTED * falls[-1], _DEEP * self.temperature)
            found.append(float(np.interp(enough, falls, values[side])))
        return found[0], found[1]

    @property
    def room(self) -> float:
        """The integral of a window's Boltzmann factor over the coordinate."""
        return float(math.sqrt(2 * np.pi) * self.width)

    def volume(self, centroids: Floats) -> float:
        """That of the furthest window, if the reactants did not interact. A model's is a length."""
        if not self.harmonic.reaction.is_bimolecular:
            return self.room
        first, second = self.harmonic.reaction.molecules
        rng = np.random.default_rng(0)
        turns = Rotation.random(2 * _PLACINGS, random_state=rng).as_matrix().reshape(2, -1, 3, 3)
        x = rng.choice(centroids, _PLACINGS)
        apart = np.linalg.norm(x[:, first].mean(axis=1) - x[:, second].mean(axis=1), axis=1)
        for atoms, turn in zip((first, second), turns, strict=True):
            x[:, atoms] = (x[:, atoms] - x[:, atoms].mean(axis=1, keepdims=True)) @ turn
        margin = 5 * self.width + apart.std()
        distances = np.arange(apart.min() - margin, apart.max() + margin, self.width / 2)
        total = 0.0
        for distance in distances:
            placed = x.copy()
            placed[:, second, 0] += distance
            offsets = (
                values_of(self.coordinate.expression, placed) - self.reactant.low
            ) / self.width
            total += 4 * np.pi * distance**2 * np.exp(-(offsets**2) / 2).mean()
        return float(total * self.width / 2)

    def window_at(self, value: float) -> Window:
        """It starts on the path."""
        place = np.interp(value, self._values, range(len(self._values)))
        shares = np.maximum(1 - np.abs(place - np.arange(len(self._values))), 0)
        return Window(float(value), float(value), np.tensordot(shares, self._frames, 1))

    def first_windows(self, to_the_product: bool = False) -> list[Window]:
        """From the top to the foot of the path. They are closest where the barrier is curved."""
        whole = self._values[-1 if to_the_product else 0] - self.top.low
        falls = [0.0]
        while falls[-1] < abs(whole) or len(falls) < _FEWEST:
            falls.append(falls[-1] + max(_SPACING * self.width, _WIDENING * falls[-1]))
        return [self.window_at(self.top.low + whole * fall / falls[-1]) for fall in falls]

    def is_steep(self, slope: float) -> bool:
        """Whether the top has so much free energy above it that its trajectories would suffer."""
        return bool(_HOLD * (slope * self.width) ** 2 / 2 > _ABOVE_THE_TOP)

    def move_the_top(self, value: float) -> None:
        """Trajectories have as far to fall on that side as before, or go to the end of the path."""
        shift = value - self.top.low
        low, high = self.commitments
        self.commitments = (
            max(low + min(shift, 0), self._values[0]),
            min(high + max(shift, 0), self._values[-1]),
        )
        self.top = self.window_at(value)
        self.reactant = self._of_the_reactant()

    def polymer(
        self, window: Window, masses: Masses, rng: np.random.Generator, every: int = 0
    ) -> RingPolymer:
        """Its harmonic wall is the window. Its kinetic energy is sampled `every` so many steps."""
        settings = RingSettings.model_construct(
            temperature=self.temperature,
            timestep=self.timestep,
            steps=2**60,
            equilibration=EQUILIBRATION,
            wall_width=self.width,
        )
        above = joined(Op.SUBTRACT, [self.coordinate.expression, constant(window.low)])
        below = joined(Op.SUBTRACT, [constant(window.high), self.coordinate.expression])
        wall = assemble([joined(Op.MIN, [above, below])])
        ring = make_ring(self.job, settings, self.beads, masses, wall)
        start = np.ascontiguousarray(window.start)
        return RingPolymer(self.job, settings, ring, None, rng, centre=start, every=every)
