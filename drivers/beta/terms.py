"""One site's ln beta at one temperature: the harmonic value, and the path integrals that amend it.

    ln beta = integral over lambda of (m' / m) (K / kT - d / 2)

The harmonic molecule's integral is known exactly, so only the difference from it is sampled. That
is done at the middle of the mass switch. Shorter runs with a longer time step, with half the beads
and at the switch's ends then remove the leading error of each, by Richardson's extrapolation and
Simpson's rule.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from drivers.beta.costs import CONTROL_STEPS, EQUILIBRATION, MAIN_STEPS
from drivers.beta.engine_shift import EngineShift
from drivers.beta.problem import Problem
from drivers.beta.series import Series
from drivers.beta.settings import MAX_BEADS, BetaSettings
from drivers.beta.sites import SMALL_CHANGE, Site
from drivers.common.isotopes.reference import usual_timestep
from drivers.common.rings.control_variates import spacing_in_a_cell
from drivers.common.rings.polymer import RingPolymer, make_ring
from drivers.common.rings.reweighting import FEWEST, second_order
from drivers.common.rings.settings import RingSettings
from drivers.common.rings.switch import inverse_sqrt
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.units import FEMTOSECOND

SOURCES = ("sampling", "engine", "beads", "timestep", "mass", "conformers", "cell", "exchange")
SAMPLING, ENGINE, BEADS, TIMESTEP, MASS, CONFORMERS, CELL, EXCHANGE = range(len(SOURCES))
# The shortest equilibration, main series and other series, in periods of the slowest vibration.
_EQUILIBRATION_PERIODS, _MAIN_PERIODS, _CONTROL_PERIODS = 10, 60, 15
# A softer mode counts as one of 100 per cm. In a cell, whose long waves are slow but hardly change
# an atom's kinetic energy, it counts as one of 300 per cm.
_LONGEST_PERIOD = 330 * FEMTOSECOND, 110 * FEMTOSECOND
_SAMPLE_EVERY = 4
# The other time step over the main one. It is the first of these that is stable, and by which the
# fastest vibration turns by no more than so many radians.
_STEP_FACTORS, _MOST_RADIANS = (2.5, 1.6, 0.5), 0.9
# With x = w / (P kT), the error from the beads goes as x^4 / (1 + c x^2). In a bond's anharmonic
# part, c is this many times that of its harmonic part, by transfer matrices for Morse bonds.
_ANHARMONIC_BEND, _MOST_HARMONIC_BEND = 7.0, 0.1
# What atoms that are substituted together do to each other is removed with the harmonic value. This
# share of it counts as an error, for its anharmonic part.
_OF_MUTUAL = 0.25
_CLEARLY_NOISIER = 4  # times the other series' variance
_FEW_VISITS = 5  # independent samples of a conformer


class Control(NamedTuple):
    """A run that differs from the main one in one way."""

    source: int
    weight: float  # the correction is this times its difference from the main run
    residual_share: float  # of that correction, which counts as an error for the higher orders
    bead_share: float = 1.0
    step_factor: float = 1.0
    at: float = 0.5


def _other_timestep(factor: float) -> Control:
    return Control(TIMESTEP, 1 / (1 - factor**2), 0.25, step_factor=factor)


_ENDS_OF_THE_SWITCH = Control(MASS, 1 / 6, 0.1, at=0.0), Control(MASS, 1 / 6, 0.1, at=1.0)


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
    runs: Floats  # the share of that noise which each series is expected to have


class Term:
    """One site at one temperature: the main run, and the shorter ones that extrapolate it.

    `refinements` counts how often the beads were doubled, and the time step halved.
    """

    def __init__(
        self,
        problem: Problem,
        site: Site,
        temperature: float,
        refinements: tuple[int, int] = (0, 0),
    ) -> None:
        self._problem = problem
        self.site = site
        self.temperature = temperature
        self.refinements = refinements
        settings = problem.settings
        initial = problem.job.system.masses
        self._conformer = problem.mixture.leader(site.family)
        self._members = problem.mixture.families[site.family].members
        self._jumps = problem.mixture.jumps(site.family, temperature)
        reference = self._conformer.reference
        is_periodic = problem.job.system.cell is not None
        self._period = min(reference.longest_period(initial), _LONGEST_PERIOD[is_periodic])
        lightest = np.minimum(initial, problem.final)
        fastest = max(reference.fastest(lightest), temperature)
        doubled, halved = refinements
        self.beads = (settings.beads or reference.beads(lightest, temperature)) * 2**doubled
        self.timestep = (settings.timestep or usual_timestep(fastest)) / 2**halved
        if self.beads > MAX_BEADS:
            raise RunError(
                f"the lowest temperature needs {self.beads} beads; the limit is {MAX_BEADS}"
            )
        longest = max(_MOST_RADIANS / (fastest * self.timestep), _STEP_FACTORS[-1])
        self._step_factors = [factor for factor in _STEP_FACTORS if factor <= longest]
        self._change = abs(np.log(problem.final[site.heavy[0]] / initial[site.heavy[0]]))
        self.series = [self._series(0, Control(SAMPLING, 1.0, 0.0))]
        self._controls = [self._fewer_beads(), _other_timestep(self._step_factors[0])]
        self._controls += _ENDS_OF_THE_SWITCH if self._change > SMALL_CHANGE else ()
        self.series += [self._series(*pair) for pair in enumerate(self._controls, start=1)]
        self.correction = None
        if problem.guide and problem.excess:
            self.correction = EngineShift(self.series[0], problem.guide, problem.excess.share)

    def _harmonic_kinetic(self, masses: Floats, beads: int) -> float:
        by_atom = self._conformer.reference.kinetic_energies(masses, self.temperature, beads)
        return float(by_atom[list(self.site.heavy)].mean())

    def _fewer_beads(self) -> Control:
        """Half the beads have 16 times the error only in the limit. Usually it is 8 to 10 times.

        The harmonic molecule shows how far from that limit this site is.
        """
        masses = self.series[0].polymers[0].ring.masses.values
        half, whole, many = (
            self._harmonic_kinetic(masses, beads)
            for beads in (self.beads // 2, self.beads, 16 * self.beads)
        )
        ratio = (half - many) / (whole - many) if whole != many else 16.0
        bend = np.clip((16 - ratio) / max(4 * ratio - 16, 1), 0, _MOST_HARMONIC_BEND)
        ratio = 16 * (1 + _ANHARMONIC_BEND * bend) / (1 + 4 * _ANHARMONIC_BEND * bend)
        return Control(BEADS, -1 / (ratio - 1), 0.25, bead_share=0.5)

    def _series(self, number: int, control: Control) -> Series:
        problem = self._problem
        heavy = self.site.heavy
        partner = self.site.partner
        reference = self._conformer.reference
        job = problem.job
        if problem.mixture.symmetry:
            job = job.at(reference.positions)
        beads = int(self.beads * control.bead_share)
        timestep = self.timestep * control.step_factor
        equilibration = max(EQUILIBRATION, int(_EQUILIBRATION_PERIODS * self._period / timestep))
        equilibration = problem.settings.equilibration or equilibration
        settings = ring_settings(problem.settings, self.temperature, timestep, equilibration)
        if job.system.cell is not None:  # the usual friction would slow a liquid's diffusion
            relaxation = max(self._period, settings.relaxation)
            settings = settings.model_copy(update={"thermostat_time": relaxation})
        other = len(problem.final) if self.site.third else partner
        place = self.site.family, heavy[0], 0 if other is None else other + 1
        key = 1, round(1e9 * self.temperature), *place, number, *self.refinements
        every = _SAMPLE_EVERY if job.system.cell is None else spacing_in_a_cell(job.system, beads)
        polymers = []
        harmonic = []
        weights, *ends = zip(*problem.switches(self.site), strict=True)
        for initial, final in zip(*ends, strict=True):
            masses = inverse_sqrt(initial, final, control.at)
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
        return Series(
            polymers,
            np.array(weights),
            np.array(heavy),
            np.array(harmonic),
            self._conformer.limit.turns_freely,
            self._jumps,
            len(self._members),
        )

    def shortest(self, series: Series) -> float:
        """The counted steps from which its error bar means something."""
        is_main = series is self.series[0]
        steps, periods = (
            (MAIN_STEPS, _MAIN_PERIODS) if is_main else (CONTROL_STEPS, _CONTROL_PERIODS)
        )
        length = max(steps, periods * self._period / series.polymers[0].ring.timestep)
        return min(length, self._problem.settings.max_steps)

    def begin(self, paths: int) -> None:
        """Ask for the shortest runs, and so many paths."""
        for number, series in enumerate(self.series):
            series.lengthen(self.shortest(series), paths if self.correction and not number else 0)

    def walkers(self) -> Iterator[RingPolymer]:
        return (polymer for series in self.series for polymer in series.polymers)

    @property
    def has_samples(self) -> bool:
        return self.is_under_way and (not self.correction or len(self.correction.rows) >= FEWEST)

    @property
    def is_under_way(self) -> bool:
        return all(series.counted > 600 and not series.has_blown_up for series in self.series)

    def harmonic(self, members: Sequence[int] = ()) -> float:
        """Of the site in its family, or in these conformers."""
        members = members or self._members
        return self._problem.harmonic(self.site.labels, self.temperature, members, self.site.third)

    def budget(self, with_engine: bool = True) -> Budget:
        values, errors = np.array([series.estimate()[:2] for series in self.series])[..., 0].T
        # Each row gives one source's shift from the series' values.
        matrix = np.zeros((len(SOURCES), len(values)))
        residual_shares = np.zeros(len(SOURCES))
        matrix[SAMPLING, 0] = 1.0
        for number, control in enumerate(self._controls, start=1):
            matrix[control.source, [0, number]] += -control.weight, control.weight
            residual_shares[control.source] = control.residual_share
        shifts = matrix @ values
        variances = (matrix.sum(axis=0) * errors) ** 2
        noise = np.zeros(len(SOURCES))
        np.add.at(noise, [SAMPLING, *(control.source for control in self._controls)], variances)
        expected = matrix.sum(axis=0) ** 2 * self._pooled(errors**2)
        runs = expected * variances.sum() / (expected.sum() + 1e-300)
        # Only so much of a shift as its own noise cannot explain is evidence of the higher orders.
        systematic = residual_shares * np.sqrt(np.maximum(shifts**2 - matrix**2 @ errors**2, 0))
        if self._change <= SMALL_CHANGE:
            systematic[MASS] = abs(values[0]) * self._change**2 / 6
        systematic[MASS] = np.hypot(systematic[MASS], _OF_MUTUAL * self._mutual())
        systematic[CONFORMERS] = self.error_from_unvisited()
        if self._problem.mixture.symmetry:
            # The runs are measured against one label in one conformer, and not against the mixture.
            label = self.site.labels[:1]
            leader = self._members[:1]
            in_leader = self._problem.harmonic(label, self.temperature, leader, self.site.third)
            shifts[SAMPLING] += in_leader - self.harmonic()
        if self.correction and with_engine:
            shifts[ENGINE], error, relative_error = self.correction.estimate()
            noise[ENGINE] = error**2
            systematic[ENGINE] = second_order(relative_error, shifts[ENGINE], self.harmonic())
        return Budget(shifts, noise, systematic, runs)

    def _pooled(self, variances: Floats) -> Floats:
        """Those that the series would have if all were as noisy for their durations.

        A series that was lengthened for its own noise would dilute each rare excursion that it had
        seen, and none that it had missed. That is a bias.
        """
        durations = np.array([series.duration for series in self.series])
        pooled = np.average(variances * durations, weights=durations) / durations
        return np.asarray(np.maximum(pooled, variances / _CLEARLY_NOISIER))

    def _mutual(self) -> float:
        """What substituting several atoms together adds to the harmonic ln beta of each."""
        heavy = self.site.heavy
        if len(heavy) == 1 or self.site.third:
            return 0.0
        problem = self._problem
        ends = problem.masses(), problem.masses(*heavy)
        together = self._conformer.reference.ln_beta(*ends, np.array([self.temperature]))[0]
        alone = problem.harmonic([(atom,) for atom in heavy], self.temperature)
        return float(together / len(heavy) - alone)

    def error_from_unvisited(self) -> float:
        """By their harmonic values, what the conformers that the run has hardly seen would add."""
        if len(self._members) == 1 or not (seen := self.series[0].by_region()):
            return 0.0
        shares = self._problem.mixture.shares(self.temperature)[self._members]
        missed = np.flatnonzero(seen.visits[:-1] < _FEW_VISITS)
        differences = [self.harmonic([self._members[at]]) - self.harmonic() for at in missed]
        rest = max(shares.sum() - shares[missed].sum(), shares.sum() / 2)
        return float(np.linalg.norm(shares[missed] * differences) / rest)

    def steadier_control(self) -> Series | None:
        """Put a shorter time step in the place of the other one, if any is left to try."""
        if len(self._step_factors) == 1:
            return None
        del self._step_factors[0]
        self._controls[1] = _other_timestep(self._step_factors[0])
        self.series[2] = self._series(len(self.series) + len(self._step_factors), self._controls[1])
        return self.series[2]

    def refined(self, source: str) -> "Term | None":
        """The same with twice the beads or half the time step, if the job leaves that open."""
        doubled, halved = self.refinements
        settings = self._problem.settings
        if source == "beads" and not settings.beads and doubled < 3 and self.beads * 2 <= MAX_BEADS:
            return Term(self._problem, self.site, self.temperature, (doubled + 1, halved))
        if source == "timestep" and not settings.timestep and halved < 3:
            return Term(self._problem, self.site, self.temperature, (doubled, halved + 1))
        return None
