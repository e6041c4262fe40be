"""Instantons and kinks on a guide, and their correction by the engine.

The action is stationary, so to first order the engine changes it by its mean difference from the
guide over the beads. The vibrations beside the path are corrected too: as at the saddle point where
the path is high, and as in the well where it is low.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from drivers.rate import stationary
from drivers.rate.chain import Chains
from drivers.rate.crossover import ANCHORS, Uniform
from drivers.rate.harmonic import HarmonicTheory
from drivers.rate.instanton import Instantons, Orbit
from drivers.rate.path import ReactionPath
from drivers.rate.splitting import Kink, kink_of
from drivers.rate.stationary import StationaryPoint
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.scheduling.surfaces import Surface

CORRECTED_BEADS = 9  # of each path
_SECOND_ORDER = 0.2  # of the engine's correction, as its error when nothing better is known
_HOT = 3.0  # times the crossover temperature
_SAME_SADDLE = 0.5  # bohr
_COLD = 1e-3  # of the barrier's frequency: a temperature that leaves only zero-point energy


class Landscape(NamedTuple):
    """A surface, with its own saddle point and any well that this leads back to."""

    surface: Surface
    top: StationaryPoint
    well: StationaryPoint | None

    def on(self, guide: Surface, harmonic: HarmonicTheory) -> "Landscape":
        """The same two points on a guide."""
        job = harmonic.reaction.job
        motion = self.top.unstable_mode(job, job.system.masses)[1]
        with contextlib.suppress(RunError):
            top = stationary.saddle(guide, job, self.top.positions, motion)
            if harmonic.reaction.is_same(top.positions, self.top.positions, _SAME_SADDLE):
                well = self.well and stationary.minimum(guide, job, self.well.positions)
                return Landscape(guide, top, well)
        raise RunError("the guide lacks the engine's saddle point; give it more training_points")

    def on_or_none(self, guide: Surface | None, harmonic: HarmonicTheory) -> "Landscape | None":
        with contextlib.suppress(RunError):
            return self.on(guide, harmonic) if guide else None
        return None


class Tunnelled(NamedTuple):
    """An isotopologue's results. `doubts` has a row for each source of error, with its sign."""

    ln_factors: Floats  # the rate over the harmonic one, at each temperature
    doubts: Floats
    ln_plain: Floats  # the same by the instanton alone. It is NaN near the crossover and above
    beads: Floats
    coldest: Floats  # half the ring of the coldest instanton
    is_unstable: bool
    is_submerged: bool  # an instanton reaches below two reactants, into their complex


def is_hot(harmonic: HarmonicTheory, temperatures: Sequence[float]) -> bool:
    """Whether they are all so far above the crossover that only the barrier's top matters."""
    fastest = max(map(harmonic.barrier_frequency, harmonic.reaction.masses.values()))
    return min(temperatures) > _HOT * fastest / (2 * np.pi)


def parabolic(harmonic: HarmonicTheory, masses: Floats, temperatures: Sequence[float]) -> Tunnelled:
    """The factor (u / 2) / sin(u / 2), with u = w / kT. A barrier's shape adds a share of w / V."""
    frequency = harmonic.barrier_frequency(masses)
    logs = -np.log(np.sinc(frequency / (2 * np.pi * np.array(temperatures))))
    doubts = np.outer([frequency / harmonic.barrier, 0], logs)
    return Tunnelled(logs, doubts, np.nan * logs, 0 * logs, np.empty(0), False, False)


class Tunnelling:
    """For one isotopologue, whose lowest saddle point has the landscape `engine`."""

    def __init__(self, harmonic: HarmonicTheory, masses: Floats, engine: Landscape) -> None:
        self._harmonic = harmonic
        self._masses = masses
        self._engine = engine
        self._job = harmonic.reaction.job

    def _chains(self, landscape: Landscape) -> Chains:
        shape = landscape.top.positions.shape
        return Chains(landscape.surface, self._masses, shape, self._harmonic.is_free)

    def _period(self, landscape: Landscape) -> float:
        return 2 * np.pi / landscape.top.unstable_mode(self._job, self._masses)[0]

    def instantons(self, on: Landscape) -> Instantons:
        return Instantons(self._job, self._chains(on), self._masses, on.top, self._harmonic.barrier)

    def ln_saddle(self, on: Landscape, beta: float) -> float:
        return self._harmonic.ln_partition(on.top, self._masses, 1 / beta, True)

    def rough_beads(self, on: Landscape, temperature: float) -> Floats:
        """Of instantons from the crossover down to this temperature."""
        first = ANCHORS[-1] * self._period(on)
        betas = np.unique(np.geomspace(first, max(first, 1 / temperature), 3))
        return self._chains(on).positions(np.vstack(self.instantons(on).followed(betas.tolist())))

    def _orbits(self, on: Landscape, betas: Sequence[float]) -> list[Orbit]:
        instantons = self.instantons(on)
        beyond = functools.partial(self._harmonic.beyond_the_beads, self._masses, is_saddle=False)
        return [
            instantons.converged(
                y, beta, self.ln_saddle(on, beta), functools.partial(beyond, 1 / beta)
            )
            for y, beta in zip(instantons.followed(betas), betas, strict=True)
        ]

    def _excess(self, positions: Floats, source: Landscape, target: Landscape) -> Floats:
        """The target's energy less the source's on every bead, from a few along the path."""
        steps = np.linalg.norm(np.diff(self._chains(source).weighted(positions), axis=0), axis=1)
        lengths = np.cumsum([0, *steps])
        goals = np.linspace(0, lengths[-1], CORRECTED_BEADS)
        chosen = np.unique([0, *np.abs(lengths - goals[1:-1, None]).argmin(axis=1), len(steps)])
        found = (target.surface - source.surface).evaluate(positions[chosen], gradients=False)
        return np.asarray(CubicSpline(lengths[chosen], found.energies)(lengths))

    def _softening(self, source: Landscape, target: Landscape, temperature: float) -> float:
        """What the target's vibrations add to ln Q in the well, less that at the saddle point."""
        if not (source.well and target.well):
            return 0.0
        ln_q = functools.partial(
            self._harmonic.ln_partition, masses=self._masses, temperature=temperature
        )
        in_the_well = ln_q(target.well, is_saddle=False) - ln_q(source.well, is_saddle=False)
        return in_the_well - ln_q(target.top, is_saddle=True) + ln_q(source.top, is_saddle=True)

    def _depths(self, positions: Floats, on: Landscape) -> Floats:
        """Of each bead below the saddle point, from 0 to 1 in the well."""
        fall = on.top.energy - on.surface.evaluate(positions).energies
        whole = on.top.energy - on.well.energy if on.well else self._harmonic.barrier
        return np.asarray(fall / whole)

    def _corrected(self, orbit: Orbit, source: Landscape, target: Landscape) -> Orbit:
        if target is source:
            return orbit
        excess = self._excess(orbit.positions, source, target).mean()
        depth = self._depths(orbit.positions, source).clip(0, 1).mean()
        return orbit._replace(
            gain=orbit.gain + orbit.beta * (target.top.energy - source.top.energy - excess),
            ln_prefactor=orbit.ln_prefactor
            + depth * self._softening(source, target, 1 / orbit.beta),
        )

    def _ln_factors(
        self,
        orbits: Sequence[Orbit],
        target: Landscape,
        temperatures: Sequence[float],
        first: float,
    ) -> Floats:
        """`first` is the first anchor's beta."""
        by_beta = {orbit.beta: orbit for orbit in orbits}
        anchors = [by_beta[first], by_beta[first * ANCHORS[1] / ANCHORS[0]]]
        uniform = Uniform(self._period(target), anchors)
        return np.array([uniform.ln_factor(1 / T, by_beta.get(1 / T)) for T in temperatures])

    def factors(
        self, guide: Landscape, poorer: Landscape | None, temperatures: Sequence[float]
    ) -> Tunnelled:
        """What the guide's correction leaves is judged by correcting a `poorer` one to it."""
        engine = self._engine
        first = ANCHORS[0] * max(map(self._period, (guide, engine)))
        cold = [1 / T for T in temperatures if first < 1 / T]
        betas = sorted({first, first * ANCHORS[1] / ANCHORS[0], *cold})

        def ln_factors(orbits: Sequence[Orbit], target: Landscape) -> Floats:
            return self._ln_factors(orbits, target, temperatures, first)

        orbits = self._orbits(guide, betas)
        corrected = [self._corrected(orbit, guide, engine) for orbit in orbits]
        found = ln_factors(corrected, engine)
        on_guide = ln_factors(orbits, guide)
        from_guide = _SECOND_ORDER * (found - on_guide)
        with contextlib.suppress(RunError):
            if poorer:
                others = [
                    self._corrected(one, poorer, guide) for one in self._orbits(poorer, betas)
                ]
                from_guide = ln_factors(others, guide) - on_guide
        shifted = [
            one._replace(ln_prefactor=one.ln_prefactor + one.bead_error) for one in corrected
        ]
        by_beta = {orbit.beta: orbit for orbit in corrected}
        used = [by_beta.get(1 / T) for T in temperatures]
        return Tunnelled(
            ln_factors=found,
            doubts=np.array([ln_factors(shifted, engine) - found, from_guide]),
            ln_plain=np.array([one.gain + one.ln_prefactor if one else np.nan for one in used]),
            beads=np.array([2 * len(one.positions) if one else 0 for one in used]),
            coldest=orbits[-1].positions,
            is_unstable=any(orbit.is_unstable for orbit in orbits),
            is_submerged=not guide.well
            and bool(self._depths(orbits[-1].positions, guide).max() > 1.02),
        )

    def kink(self, on: Landscape, path: ReactionPath, is_rough: bool = False) -> Kink:
        assert on.well is not None
        energies = path.energies - path.energies[path.top] + on.top.energy
        path = path._replace(energies=energies)
        return kink_of(self._job, self._chains(on), self._masses, path, on.well, is_rough)

    def _by_zero_point(
        self, kink: Kink, on: Landscape, source: Landscape, target: Landscape
    ) -> float:
        """What the target's vibrations across the path add to its action, less the source's."""
        cold = _COLD / self._period(on)
        on_top = kink.step * np.sum(1 - self._depths(kink.positions, on))
        return float(on_top * cold * self._softening(source, target, cold))

    def _ln_splitting(self, kink: Kink, source: Landscape, target: Landscape) -> float:
        if target is source:
            return kink.ln_splitting
        excess = self._excess(kink.positions, source, target)
        action = kink.step * np.sum(excess - excess[[0, -1]].mean())
        return float(kink.ln_splitting - action - self._by_zero_point(kink, source, source, target))

    def splitting(
        self, guide: Landscape, poorer: Landscape | None, doubtful: Landscape, path: ReactionPath
    ) -> tuple[float, float] | None:
        """With its error. None if the path between the wells is not found.

        `doubtful` is the engine, with the Hessians that a ladder gives from half its points.
        """
        try:
            kink = self.kink(guide, path)
        except RunError:
            return None
        found = self._ln_splitting(kink, guide, self._engine)
        from_guide = _SECOND_ORDER * (found - kink.ln_splitting)
        with contextlib.suppress(RunError):
            if poorer:
                other = self._ln_splitting(self.kink(poorer, path), poorer, guide)
                from_guide = other - kink.ln_splitting
        from_ladder = self._by_zero_point(kink, guide, self._engine, doubtful)
        error = np.linalg.norm([kink.bead_error, from_guide, from_ladder])
        return float(np.exp(found)), float(np.exp(found) * error)
