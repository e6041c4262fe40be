"""One site's ln beta at one temperature: the harmonic value, and the path integrals that amend it.

    ln beta = integral over lambda of (m' / m) (K / kT - d / 2)

The harmonic molecule's integral is known exactly, so only the difference from it is sampled. That
is done at the middle of the mass switch. Shorter runs with a longer time step, with half the beads
and at the switch's ends then remove the leading error of each, by Richardson's extrapolation and
Simpson's rule.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drivers.beta.engine_shift import EngineShift
from drivers.beta.series import Series
from drivers.beta.settings import MAX_BEADS, BetaSettings
from drivers.beta.sites import SMALL_CHANGE, Site
from drivers.common.isotopes.reference import Reference, usual_timestep
from drivers.common.rings.control_variates import spacing_in_a_cell
from drivers.common.rings.polymer import RingPolymer, make_ring
from drivers.common.rings.reweighting import FEWEST, second_order
from drivers.common.rings.settings import RingSettings
from drivers.common.rings.switch import inverse_sqrt
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job

SOURCES = ("sampling", "engine", "beads", "timestep", "mass")
ENGINE = SOURCES.index("engine")
# The fewest steps of the equilibration, of a main series and of the others.
EQUILIBRATION, MAIN_STEPS, CONTROL_STEPS = 900, 3000, 1500
# The same, in periods of the slowest vibration.
_EQUILIBRATION_PERIODS, _MAIN_PERIODS, _CONTROL_PERIODS = 10, 60, 15
_SAMPLE_EVERY = 4
_LONGER = 2.5  # the other time step over the main one
# The run with half the beads is too coarse to show all of their error. What it misses in a Morse
# bond is up to this share of the harmonic bond's.
_OF_HARMONIC = 0.5
# What atoms that are substituted together do to each other is removed with the harmonic value. This
# share of it counts as an error, for its anharmonic part.
_OF_MUTUAL = 0.25


class Control(NamedTuple):
    """A run that differs from the main one in one way."""

    source: str
    weight: float  # the correction is this times its difference from the main run
    residual_share: float  # of that correction, which counts as an error for the higher orders
    bead_share: float = 1.0
    step_factor: float = 1.0
    at: float = 0.5


_CONTROLS = (
    Control("beads", -1 / (2**4 - 1), 0.5, bead_share=0.5),
    Control("timestep", -1 / (_LONGER**2 - 1), 0.25, step_factor=_LONGER),
    Control("mass", 1 / 6, 0.1, at=0.0),
    Control("mass", 1 / 6, 0.1, at=1.0),
)


@dataclass(frozen=True)
class Problem:
    """What all terms share."""

    job: Job
    settings: BetaSettings
    final: Floats
    wall: Code
    reference: Reference
    turns_freely: bool
    period: float  # of the slowest vibration
    guide: Potential | None

    def masses(self, *atoms: int | None) -> Floats:
        """With these atoms substituted."""
        is_heavy = np.isin(range(len(self.final)), [atom for atom in atoms if atom is not None])
        return np.where(is_heavy, self.final, self.job.system.masses)

    def harmonic(self, atom: int, partner: int | None, temperatures: Floats) -> Floats:
        """ln beta, or with a partner what that adds to it."""
        plain, clumped = (
            self.reference.ln_beta(self.masses(other), self.masses(other, atom), temperatures)
            for other in (None, partner)
        )
        return plain if partner is None else clumped - plain

    def mutual(self, heavy: Sequence[int], temperature: float) -> float:
        """What substituting these atoms together adds to the harmonic ln beta of each."""
        at = np.array([temperature])
        together = self.reference.ln_beta(self.masses(), self.masses(*heavy), at)[0] / len(heavy)
        return float(together - np.mean([self.harmonic(atom, None, at) for atom in heavy]))


def ring_settings(
    settings: BetaSettings, temperature: float, timestep: float, equilibration: int = 0
) -> RingSettings:
    return RingSettings.model_construct(
        temperature=temperature,
        timestep=timestep,
        steps=2**60,
        equilibration=equilibration,
        wall_width=settings.wall_width,
    )


class Budget(NamedTuple):
    """Each array has an entry for each of the SOURCES."""

    shifts: Floats  # that add up to the anharmonic part of ln beta
    noise: Floats  # the variances that more samples would lower
    systematic: Floats  # the errors that they would not
    runs: Floats  # the share of that noise which each series has


class Term:
    """One site at one temperature: the main run, and the shorter ones that extrapolate it.

    `refinements` counts how often the beads were doubled, and the time step halved.
    """

    def __init__(
        self, problem: Problem, site: Site, index: int, refinements: tuple[int, int] = (0, 0)
    ) -> None:
        self._problem = problem
        self.site = site
        self.index = index
        self.refinements = refinements
        settings = problem.settings
        reference = problem.reference
        atom = site.heavy[0]
        self.temperature = settings.temperatures[index]
        lightest = np.minimum(problem.job.system.masses, problem.final)
        beads = settings.beads or reference.beads(lightest, self.temperature)
        fastest = max(reference.fastest(lightest), self.temperature)
        self.beads = beads * 2 ** refinements[0]
        self.timestep = (settings.timestep or usual_timestep(fastest)) / 2 ** refinements[1]
        if self.beads > MAX_BEADS:
            raise RunError(
                f"the lowest temperature needs {self.beads} beads; the limit is {MAX_BEADS}"
            )
        self._change = abs(np.log(problem.final[atom] / problem.job.system.masses[atom]))
        self._controls = _CONTROLS if self._change > SMALL_CHANGE else _CONTROLS[:2]
        controls = (Control("sampling", 1.0, 0.0), *self._controls)
        self.series = [*itertools.starmap(self._series, enumerate(controls))]
        self._bead_floor = _OF_HARMONIC * abs(self._harmonic_bead_error())
        self.correction = EngineShift(self.series[0], problem.guide) if problem.guide else None

    def _harmonic_kinetic(self, masses: Floats, beads: int) -> float:
        by_atom = self._problem.reference.kinetic_energies(masses, self.temperature, beads)
        return float(by_atom[list(self.site.heavy)].mean())

    def _harmonic_bead_error(self) -> float:
        """What so few beads would cost the harmonic molecule, if its exact value were not used."""
        main = self.series[0]
        few, many = (
            [self._harmonic_kinetic(polymer.ring.masses.values, beads) for polymer in main.polymers]
            for beads in (self.beads, 8 * self.beads)
        )
        return float(main.factors @ np.subtract(few, many))

    def _series(self, number: int, control: Control) -> Series:
        problem = self._problem
        heavy = self.site.heavy
        partner = self.site.partner
        job = problem.job
        reference = problem.reference
        beads = int(self.beads * control.bead_share)
        timestep = self.timestep * control.step_factor
        equilibration = max(EQUILIBRATION, int(_EQUILIBRATION_PERIODS * problem.period / timestep))
        equilibration = problem.settings.equilibration or equilibration
        settings = ring_settings(problem.settings, self.temperature, timestep, equilibration)
        if job.system.cell is not None:  # the usual friction would slow a liquid's diffusion
            relaxation = max(problem.period, settings.relaxation)
            settings = settings.model_copy(update={"thermostat_time": relaxation})
        pair = heavy[0], 0 if partner is None else partner + 1
        key = 1, self.index, *pair, number, *self.refinements
        every = _SAMPLE_EVERY if job.system.cell is None else spacing_in_a_cell(job.system, beads)
        polymers = []
        harmonic = []
        for other in dict.fromkeys([None, partner]):
            masses = inverse_sqrt(problem.masses(other), problem.masses(other, *heavy), control.at)
            ring = make_ring(job, settings, beads, masses, problem.wall)
            polymers.append(
                RingPolymer(
                    job,
                    settings,
                    ring,
                    reference.hessian,
                    job.rng(*key),
                    centre=reference.positions,
                    every=every,
                )
            )
            harmonic.append(self._harmonic_kinetic(masses.values, beads))
        return Series(polymers, np.array(heavy), np.array(harmonic), problem.turns_freely)

    def begin(self, paths: int) -> None:
        """Ask for the shortest runs whose error bars mean something, and so many paths."""
        for number, series in enumerate(self.series):
            steps, periods = (
                (CONTROL_STEPS, _CONTROL_PERIODS) if number else (MAIN_STEPS, _MAIN_PERIODS)
            )
            length = max(steps, periods * self._problem.period / series.polymers[0].ring.timestep)
            wanted = paths if self.correction and not number else 0
            series.lengthen(min(length, self._problem.settings.max_steps), wanted)

    def walkers(self) -> Iterator[RingPolymer]:
        return (polymer for series in self.series for polymer in series.polymers)

    @property
    def has_samples(self) -> bool:
        is_corrected = not self.correction or len(self.correction.rows) >= FEWEST
        return is_corrected and all(series.counted > 600 for series in self.series)

    def budget(self) -> Budget:
        values, errors = np.array([series.estimate()[:2] for series in self.series])[..., 0].T
        # Each row gives one source's shift from the series' values.
        matrix = np.zeros((len(SOURCES), len(values)))
        residual_shares = np.zeros(len(SOURCES))
        matrix[0, 0] = 1.0
        for number, control in enumerate(self._controls, start=1):
            row = SOURCES.index(control.source)
            matrix[row, [0, number]] += -control.weight, control.weight
            residual_shares[row] = control.residual_share
        shifts = matrix @ values
        runs = (matrix.sum(axis=0) * errors) ** 2
        noise = np.zeros(len(SOURCES))
        np.add.at(noise, [0, *(SOURCES.index(control.source) for control in self._controls)], runs)
        # Only so much of a shift as its own noise cannot explain is evidence of the higher orders.
        systematic = residual_shares * np.sqrt(np.maximum(shifts**2 - matrix**2 @ errors**2, 0))
        systematic[SOURCES.index("beads")] = max(
            systematic[SOURCES.index("beads")], self._bead_floor
        )
        if self._change <= SMALL_CHANGE:
            systematic[SOURCES.index("mass")] = abs(values[0]) * self._change**2 / 6
        mutual = _OF_MUTUAL * self._problem.mutual(self.site.heavy, self.temperature)
        systematic[SOURCES.index("mass")] = np.hypot(systematic[SOURCES.index("mass")], mutual)
        if self.correction:
            shifts[ENGINE], error = self.correction.estimate()
            at = np.array([self.temperature])
            harmonic = self._problem.harmonic(self.site.heavy[0], self.site.partner, at)[0]
            noise[ENGINE] = error**2
            systematic[ENGINE] = second_order(
                self.correction.reweighting().relative_error, shifts[ENGINE], harmonic
            )
        return Budget(shifts, noise, systematic, runs)

    def refined(self, source: str) -> "Term | None":
        """The same with twice the beads or half the time step, if the job leaves that open."""
        doubled, halved = self.refinements
        settings = self._problem.settings
        if source == "beads" and not settings.beads and doubled < 3 and self.beads * 2 <= MAX_BEADS:
            return Term(self._problem, self.site, self.index, (doubled + 1, halved))
        if source == "timestep" and not settings.timestep and halved < 3:
            return Term(self._problem, self.site, self.index, (doubled, halved + 1))
        return None
