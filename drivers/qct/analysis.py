"""From the trajectories to averages and rates. Errors come from the scatter between them."""

from typing import Any

import numpy as np

from drivers.common.statistics.estimates import pooled_mean
from drivers.common.structure.cluster import cluster_warnings
from drivers.common.structure.coordinates import dihedral_warnings, unit_of
from drivers.common.structure.pairs import pair_data
from drivers.qct import dynamics, rates
from drivers.qct.groups import MEANS, RATE, REACTED, EnergyGroup
from drivers.qct.settings import QctSettings
from farm.basics.advice import explained
from farm.chemistry import units
from farm.chemistry.topology import Topology
from farm.runs.driver import Job
from farm.runs.results import Analysis, Value

_DRIFT = 0.03  # of the energy above the minimum
_MISSED = 1e-3  # of the energy that a start was scaled to
_TIMES = 200


class _QctAnalysis:
    def __init__(self, job: Job, settings: QctSettings, groups: list[EnergyGroup]) -> None:
        self.job = job
        self.settings = settings
        self.groups = groups
        self.analysis = Analysis()
        self.states = [state for group in groups for state in group.states]
        self.sampled = [state for group in groups for state in group.sampled]
        self.time, self.time_unit = units.shown("ps", job.natural)

    def report(self, name: str, values: Any, errors: Any = None, unit: str = "") -> None:
        """One entry for each energy, or the entry itself if there is only one."""
        if len(self.groups) == 1:
            values = values[0]
            errors = None if errors is None else errors[0]
        self.analysis.results[name] = Value(values, errors, unit)

    def report_column(self, name: str, column: Any, unit: str = "") -> None:
        values = [group.values[column] for group in self.groups]
        self.report(name, values, [group.errors[column] for group in self.groups], unit)

    def _single_rates(self) -> list[rates.DecayRate]:
        """There is none where the decay slows or quickens too much, unless the job asks for one."""
        is_asked = self.settings.fit_from is not None
        return [
            group.rate._replace(error=group.errors[RATE])
            if is_asked or rates.has_one_rate(group.times, group.reacted, group.start)
            else group.rate._replace(value=np.nan, error=np.nan)
            for group in self.groups
        ]

    def _add_intervals(self, unit: str) -> None:
        ends = [group.interval_ends for group in self.groups]
        found = np.array([group.interval_rates for group in self.groups])
        values, errors, _ = np.moveaxis(found, 2, 0) * self.time
        errors = np.hypot(errors, [group.interval_errors * self.time for group in self.groups])
        self.report("rate_by_interval", values, errors, unit)
        self.report("interval_ends", np.divide(ends, self.time), None, self.time_unit)

    def add_rates(self) -> None:
        groups = self.groups
        settings = self.settings
        warnings = self.analysis.warnings
        unit = "natural" if self.job.natural else "1/ps"
        single = self._single_rates()
        values, errors, events = np.array(single).T
        self.report("rate", values * self.time, errors * self.time, unit)
        self._add_intervals(unit)
        grid = np.linspace(0, settings.duration, _TIMES + 1)
        size, energy_unit = units.shown("kcal/mol", self.job.natural)
        self.analysis.data["decay"] = {
            "time": grid / self.time,
            "left": [rates.survival(group.times, group.reacted, grid) for group in groups],
            "fit_from": np.array([group.start for group in groups]) / self.time,
            "lifetimes": np.array([group.times for group in groups]) / self.time,
            "fates": [group.fates for group in groups],
            "energies": np.array(settings.energy) / size,
            "unit": energy_unit,
        }
        if events.min() < 30:
            text = f"A rate rests on only {events.min():.0f} reactions: too few."
            warnings.append(explained("few-reactions", text))
        if np.isnan(values[events > 0]).any():
            text = (
                "The decay is far from one exponential, so it has no rate. rate_by_interval has "
                "its course. For the mean from some time on, set fit_from and run the same command."
            )
            warnings.append(explained("not-exponential", text))
        elif any(rates.is_curved(group.times, group.reacted, group.start) for group in groups):
            text = "The decay is not one exponential, so the rate is its mean from fit_from on."
            warnings.append(explained("not-exponential", text))
        if settings.barrier:
            self.analysis.data["decay"]["barrier"] = settings.barrier / size
            if fitted := rates.rrk(np.array(settings.energy), settings.barrier, single):
                (frequency, s), (frequency_error, s_error) = fitted
                self.analysis.results["rrk_s"] = Value(s, s_error)
                frequencies = frequency * self.time, frequency_error * self.time
                self.analysis.results["rrk_frequency"] = Value(*frequencies, unit)

    def add_means(self, rules: dynamics.TrajectorySetup) -> None:
        minima = rules.minima
        of_molecules = rules.molecules.frequencies
        frequencies = of_molecules if len(of_molecules) else minima.frequencies
        job = self.job
        count = len(job.coordinates)
        for index, name in enumerate(job.coordinates):
            self.report_column(f"mean_{name}", MEANS + index, unit_of(job, name))
        size, unit = units.shown("1/cm", job.natural)
        if len(frequencies):
            self.report_column("mode_actions", np.s_[MEANS + count :])
            self.analysis.results["frequencies"] = Value(frequencies / size, None, unit)
            self.analysis.results["equivalent_minima"] = Value(len(minima.positions))
        first = self.groups[0]
        stride = self.settings.sample_every * self.settings.timestep
        samples = np.linspace(0, first.counts.max(), 65)[1:]
        running = first.running(samples)
        self.analysis.data["running"] = {
            "time": samples * stride / self.time,
            "time_unit": self.time_unit,
            "coordinates": dict(zip(job.coordinates, running.T, strict=False)),
            "mode_energies": (running[:, count:] + 0.5) * frequencies / size,
        }
        counted = [state for state in first.states if state.pairs.size]
        if any(state.samples.counts[0] for state in counted):
            counts = np.array([state.samples.counts[0] for state in counted], dtype=float)
            mean, error = pooled_mean(np.array([state.pairs for state in counted]), counts)
            self.analysis.data |= pair_data(job.system, mean, error)

    def add_monitors(self, floor: float) -> None:
        results = self.analysis.results
        warnings = self.analysis.warnings
        job = self.job
        self.report_column("reacted", REACTED)
        failed = sum(int(np.sum(group.fates == dynamics.FAILED)) for group in self.groups)
        results["failed"] = Value(failed, None, "trajectories")
        observed = np.array([state.observed for state in self.sampled]).T
        size, unit = units.shown("1/cm", job.natural)
        above = observed[dynamics.FIRST_ENERGY] - floor
        drifts = np.abs(observed[dynamics.ENERGY] - observed[dynamics.FIRST_ENERGY])
        firsts = [
            np.mean([state.observed[dynamics.FIRST_ENERGY] for state in group.sampled])
            for group in self.groups
        ]
        self.report("total_energy", (np.array(firsts) - floor) / size, None, unit)
        results["energy_drift"] = Value(drifts.max() / size, None, unit)
        results["angular_momentum"] = Value(observed[dynamics.SPIN].max(), None, "hbar")
        if self.settings.zpe_constraint:
            flips = sum(int(state.counts[dynamics.FLIPS]) for state in self.states)
            duration = max(self.groups[0].times.sum(), self.settings.timestep) / self.time
            results["flips"] = Value(flips / duration, None, f"per {self.time_unit}")
        settings = self.settings
        is_cluster = not job.natural and len(Topology(job.system).molecules) > 1
        is_partial = settings.constrain_above or settings.constrained_modes
        if settings.zpe_constraint and is_partial and is_cluster and settings.modes_of == "system":
            warnings.append(
                explained(
                    "soft-modes-free",
                    "Once a cluster's soft modes are free, its molecules turn, and the constraint "
                    "takes that for vibration. Zero-point energy then leaks although mode_actions "
                    'stay near 0. Set modes_of = "molecules".',
                )
            )
        if drifted := np.sum(drifts > _DRIFT * above.mean()):
            text = (
                f"The energy drifted by over {_DRIFT:.0%} in {drifted} of {len(drifts)} "
                "trajectories, which count in averages and rates like the rest. Shorten timestep."
            )
            is_rare = drifted < len(drifts) / 20
            warnings.append(
                explained("few-drifted", text) if is_rare else explained("energy-drift", text)
            )
        if failed:
            warnings.append(
                explained(
                    "engine-failed",
                    f"The engine failed in {failed} of {len(self.states)} trajectories. They "
                    "count up to then in averages and rates, and not at all in reacted. See "
                    "run.log.",
                )
            )
        has_stop = self.settings.stop_when is not None
        advice = "End such trajectories with a stop_when that covers every part"
        warnings += cluster_warnings(job.system, observed[dynamics.GAP], has_stop, advice)

    def check_starts(self, energy: float, floor: float) -> None:
        """Warn of starts that could not be scaled to this energy above the minimum."""
        firsts = [state.observed[dynamics.FIRST_ENERGY] for state in self.sampled]
        misses = np.abs((np.array(firsts) - floor) / energy - 1)
        if count := np.sum(misses > _MISSED):
            self.analysis.warnings.append(
                explained(
                    "starts-off-energy",
                    f"{count} of {len(misses)} starts could not be scaled to the sum of the modes' "
                    f"energies, and miss it by up to {misses.max():.1%}. They count in averages "
                    "and rates like the rest.",
                )
            )


def add_passes(analysis: Analysis, passes: list[list[EnergyGroup]], natural: bool) -> None:
    """The rate at the first energy on each guide, as that was refined, and the last one's error."""
    if "rate" not in analysis.results:
        return
    size = units.shown("ps", natural)[0]
    unit = analysis.results["rate"].unit
    values, errors, _ = np.transpose([groups[0].rate for groups in passes])
    analysis.results["rate_by_refinement"] = Value(values * size, errors * size, unit)
    of_surface = [size * group.surface_errors[RATE] for group in passes[-1]]
    shown = of_surface if len(of_surface) > 1 else of_surface[0]
    analysis.results["rate_error_from_guide"] = Value(shown, None, unit)


@np.errstate(all="ignore")
def analyse(
    job: Job,
    settings: QctSettings,
    rules: dynamics.TrajectorySetup,
    floor: float,
    groups: list[EnergyGroup],
    scaled_to: float | None,
) -> Analysis:
    """`scaled_to` is the energy above the minimum, `floor`, that every start should have."""
    analyst = _QctAnalysis(job, settings, groups)
    if all(group.counts.any() for group in groups):
        if settings.stop_when and (settings.energy or any(g.reacted.any() for g in groups)):
            analyst.add_rates()
        analyst.add_means(rules)
        analyst.add_monitors(floor)
        if scaled_to:
            analyst.check_starts(scaled_to, floor)
        warnings = analyst.analysis.warnings
        warnings += dihedral_warnings(job, (state.x for state in analyst.states))
        if settings.zpe_constraint and np.isinf(rules.windows).all():
            text = "zpe_constraint holds no mode, since all lie below constrain_above."
            warnings.append(explained("unused-setting", text))
    if any((group.fates == dynamics.FAILED).all() for group in groups):
        where = " at one energy" if len(groups) > 1 else ""
        analyst.analysis.failure = f"the engine failed in every trajectory{where}; see run.log"
    return analyst.analysis
