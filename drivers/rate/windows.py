"""Windows that hold a ring polymer's centroid along the reaction coordinate, and where they go."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.isotopes.reference import usual_beads, usual_timestep
from drivers.common.rings.polymer import RingPolymer, make_ring
from drivers.common.rings.settings import RingSettings
from drivers.common.rings.switch import Masses
from drivers.common.structure.coordinates import differentiate
from drivers.rate.coordinate import constant, coordinate_of, joined, values_of
from drivers.rate.harmonic import Harmonic
from drivers.rate.path import Path
from farm.basics.arrays import Floats
from farm.chemistry.units import ANGSTROM
from farm.inputs.expressions import Code, Expression, Instruction, Op, assemble

EQUILIBRATION = 500
_HOLD = 6.0  # the narrowest window's stiffness, over that of the barrier's top
_WIDENING = 6.0  # a window is this many widths from the top, or more
_SPACING = 2.2  # widths
_CLEAR, _SHELL = 3.5 * ANGSTROM, 1.0 * ANGSTROM  # the gap between two reactants, and its range
_COMMITTED, _DEEP = 0.7, 15.0  # the share of either slope, or the kT, that a trajectory falls by


class Window(NamedTuple):
    """It is flat from `low` to `high`, and harmonic beyond, with kT / 2 at one `width`.

    It holds the reaction coordinate, or if `is_far` the distance between two reactants.
    """

    low: float
    high: float
    width: float
    start: Floats
    is_far: bool = False

    def bias(self, samples: Floats) -> Floats:
        """In kT. A sample has the coordinate and that distance."""
        values = samples[:, int(self.is_far)]
        outside = np.maximum(np.maximum(self.low - values, values - self.high), 0)
        return np.asarray((outside / self.width) ** 2 / 2)

    @property
    def room(self) -> float:
        """The integral of its Boltzmann factor: a length, or if it is far a volume."""
        values = np.linspace(self.low - 6 * self.width, self.high + 6 * self.width, 2000)
        factors = np.exp(-self.bias(np.column_stack([values, values])))
        return float(np.trapezoid(factors * (4 * np.pi * values**2 if self.is_far else 1), values))


class Course:
    """The reaction coordinate at one temperature, from the reactant to the top of the barrier."""

    def __init__(
        self, harmonic: Harmonic, path: Path, temperature: float, beads: int | None
    ) -> None:
        reaction = harmonic.reaction
        self.job = job = reaction.job
        self.temperature = temperature
        self.coordinate = coordinate_of(harmonic, path)
        self._harmonic = harmonic
        self._distance: Expression = constant(0.0)
        lightest = np.min([*reaction.masses.values()], axis=0)
        points = (harmonic.reactants[0], False), (harmonic.saddles[0], True)
        fastest = max(harmonic.frequencies(at, lightest, top).max(initial=0) for at, top in points)
        fastest = max(fastest, math.sqrt(_HOLD) * harmonic.barrier_frequency(lightest))
        self.beads = beads or usual_beads(fastest, temperature)
        self.timestep = usual_timestep(fastest)
        frames, energies = path.positions[: path.top + 1], path.energies[: path.top + 1]
        far = None
        if reaction.is_bimolecular:
            far = self._far_window(path)
            way = np.linspace(far.start, frames[0], 12, endpoint=False)
            frames = np.concatenate([way, frames])
            energies = np.append(np.full(len(way), energies[0]), energies)
        self._frames = frames
        self._energies = energies
        values = values_of(self.coordinate.expression, frames)
        self._values = np.minimum.accumulate(values[::-1])[::-1] + 1e-9 * np.arange(len(values))
        self.code = assemble([self.coordinate.expression, self._distance])
        frequency, motion = harmonic.saddles[0].unstable_mode(job, job.system.masses)
        slope = abs(np.vdot(differentiate(self.code, frames[-1].copy())[0], motion))
        width = slope / frequency * math.sqrt(temperature / _HOLD)
        self.top = Window(values[-1], values[-1], width, frames[-1])
        self.well = far or self._near_window()
        self.commitments = self._commitments(path)

    def _far_window(self, path: Path) -> Window:
        """The distance between two atoms of molecules that do not interact has a known density."""
        reaction = self._harmonic.reaction
        x = path.positions[0]
        distances = np.linalg.norm(x[:, None] - x, axis=2)
        pair = [
            atoms[distances[np.ix_(atoms, atoms)].max(axis=1).argmin()]
            for atoms in reaction.molecules
        ]
        radii = [
            distances[atom, atoms].max()
            for atom, atoms in zip(pair, reaction.molecules, strict=True)
        ]
        self._distance = (Instruction(Op.DISTANCE, tuple(pair), 1.0),)
        low = max(_CLEAR + sum(radii), distances[pair[0], pair[1]])
        start = reaction.separated(x, low + _SHELL / 2 - distances[pair[0], pair[1]])
        return Window(low, low + _SHELL, _SHELL / 4, start, is_far=True)

    def _near_window(self) -> Window:
        """All that lies before the top. A model's free reactant gets a stretch of its way."""
        top = self.top
        harmonic = self._harmonic
        reach = top.low - self._values[0]
        if harmonic.is_unbound:
            start = harmonic.reactants[0].positions
            high = min(values_of(self.coordinate.expression, start[None])[0], self._values[0])
            high = max(high, self._values[0] - reach / 2)
            return Window(high - reach / 2, high, reach / 8, self._frames[0])
        low = self._values[0] - reach * (1 if self.coordinate.is_torsion else 1e3)
        return Window(low, top.low - math.sqrt(np.pi / 2) * top.width, top.width, self._frames[0])

    def _commitments(self, path: Path) -> tuple[float, float]:
        """The values from which a trajectory counts as reactant, and as product."""
        values = values_of(self.coordinate.expression, path.positions)
        found = []
        for side in np.s_[path.top :: -1], np.s_[path.top :]:
            falls = path.energies[path.top] - path.energies[side]
            enough = min(_COMMITTED * falls[-1], _DEEP * self.temperature)
            found.append(float(np.interp(enough, falls, values[side])))
        return found[0], found[1]

    def window_at(self, value: float, narrowing: float = 1.0) -> Window:
        """Its spring is set off, so that it balances the path's slope there."""
        top = self.top
        width = max(top.width, (top.low - value) / _WIDENING) / narrowing
        ends = np.interp([value - width, value + width], self._values, self._energies)
        centre = value + (ends[1] - ends[0]) * width / (2 * self.temperature)
        place = np.interp(value, self._values, range(len(self._values)))
        shares = np.maximum(1 - np.abs(place - np.arange(len(self._values))), 0)
        return Window(centre, centre, width, np.tensordot(shares, self._frames, 1))

    def first_windows(self) -> list[Window]:
        """The top's, the reactant's, and then those between."""
        windows = [self.top, self.well]
        value = self.top.low - _SPACING * self.top.width
        while value > self._values[0]:
            windows.append(self.window_at(value))
            value -= _SPACING * windows[-1].width
        return windows

    def _wall(self, window: Window) -> Code:
        """A ring's harmonic wall serves as the window's spring."""
        held = self._distance if window.is_far else self.coordinate.expression
        above = joined(Op.SUBTRACT, [held, constant(window.low)])
        below = joined(Op.SUBTRACT, [constant(window.high), held])
        return assemble([joined(Op.MIN, [above, below])])

    def polymer(
        self, window: Window, masses: Masses, rng: np.random.Generator, every: int = 0
    ) -> RingPolymer:
        """The estimators of its kinetic energy take a sample `every` so many steps, or none."""
        settings = RingSettings.model_construct(
            temperature=self.temperature,
            timestep=self.timestep,
            steps=2**60,
            equilibration=EQUILIBRATION,
            wall_width=window.width,
        )
        ring = make_ring(self.job, settings, self.beads, masses, self._wall(window))
        start = np.ascontiguousarray(window.start)
        return RingPolymer(self.job, settings, ring, None, rng, centre=start, every=every)
