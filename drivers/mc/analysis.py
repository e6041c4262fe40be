"""From the chains' samples to means, potentials of mean force and rates."""

from collections.abc import Iterator

import numpy as np

from drivers.common.rates.dividing_surface import bin_edges, log_density, profile
from drivers.common.rates.layout import Layout
from drivers.common.rates.samples import (
    MbarSamples,
    every_chain,
    has_samples,
    with_control_variate,
)
from drivers.common.rates.windows import window_warnings
from drivers.common.statistics.estimates import Estimate, drift, sampling_warnings
from drivers.common.statistics.mbar import Average, correlation_time
from drivers.common.structure.cluster import cluster_warnings, wall_results
from drivers.common.structure.coordinates import dihedral_middles, jump_warning, unit_of
from drivers.common.structure.pairs import pooled_pair_data
from drivers.mc import chain
from drivers.mc.equilibrated import Ensembles
from drivers.mc.rates import Rates
from drivers.mc.settings import McSettings
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.runs.driver import Job
from farm.runs.results import Analysis, Value

_STUCK = 100  # rejections in a row
_POOR = 0.2  # the acceptance below which the paper finds a guide inefficient
_ACROSS_THE_JUMP = 340  # degrees between a dihedral's extreme samples
_TRAPPED = explained(
    "guide-chains-unused",
    "The chains on the guide alone contradict each other or do not overlap, so they were not used. "
    "Raise guide_only_steps, or set chains = 0 and use narrow windows throughout.",
)


class _McAnalysis:
    def __init__(
        self,
        job: Job,
        settings: McSettings,
        layout: Layout,
        ensembles: Ensembles,
        on_guide: Ensembles,
    ) -> None:
        self.job = job
        self.settings = settings
        self.layout = layout
        self.ensembles = ensembles
        self.middles = dihedral_middles(job)
        self.parts = every_chain(ensembles)
        self.states = [part.whole.state for part in self.parts]
        self.stride = max(part.stride for part in self.parts)
        self.engine = MbarSamples.of(layout, ensembles)
        self.guide = MbarSamples.of(layout, on_guide) if has_samples(on_guide) else None
        self.analysis = Analysis()
        if self.guide and (not self.guide.mbar.is_connected or self.guide.mbar.strays()):
            self.guide = None
            self.analysis.warnings += [_TRAPPED] if settings.guide_only_steps else []
        self.control = self.guide if settings.guide_only_steps else None  # as a control variate

    def add_acceptance(self) -> None:
        counts = np.sum([state.counts for state in self.states], axis=0)
        results = self.analysis.results
        warnings = self.analysis.warnings
        results["acceptance"] = Value(counts[chain.ACCEPTED] / counts[chain.STEP])
        longest = max(int(state.counts[chain.LONGEST]) for state in self.states)
        results["longest_rejection"] = Value(longest, None, "steps")
        remedies = "Refit the guide, lower guide_steps, or set groups or plain_fraction."
        if nested := counts[chain.NESTED]:
            if nested < counts[chain.STEP]:
                results["acceptance_nested"] = Value(counts[chain.NESTED_ACCEPTED] / nested)
            sums = np.sum([state.differences for state in self.states], axis=0)
            mean, square = sums[-2:] / max(sums[:-2].sum(), 1)
            results["difference_mean"] = Value(mean, None, "kT")
            results["difference_spread"] = Value(np.sqrt(max(square - mean**2, 0)), None, "kT")
            self.analysis.data["differences"] = {"edges": chain.DIFFERENCES, "counts": sums[:-2]}
            if counts[chain.NESTED_ACCEPTED] < _POOR * nested:
                text = f"The guide is poor: under 20% of its proposals pass. {remedies}"
                warnings.append(explained("low-acceptance", text))
        else:
            remedies = "Give it a longer equilibration, in which moves are tuned."
        if longest >= _STUCK:
            text = f"A chain was stuck for {longest} steps, so the error bars may be too small."
            warnings.append(explained("stuck-chain", f"{text} {remedies}"))
        if failed := counts[chain.FAILED]:
            results["failed_proposals"] = Value(failed)
            warnings.append(
                explained(
                    "engine-failed",
                    f"The engine failed on {failed} proposals, which were rejected. The averages "
                    "lack the region where it fails. run.log has the geometries.",
                )
            )

    def add_means(self) -> None:
        results = self.analysis.results
        mbar, samples = self.engine
        averaged = self._as_averaged(samples)
        means = mbar.average(averaged - averaged[0])
        values = means.value + averaged[0]
        errors = mbar.error(means.influence)
        windows = [
            [self._as_averaged(part.series[:: self.stride // part.stride]) for part in ensemble]
            for ensemble in self.ensembles.values()
        ]
        estimates = {}
        for column, name in [*enumerate(self.layout.names, start=1), (0, "")]:
            groups = [[series[:, column] for series in window] for window in windows]
            times = [correlation_time(group) for group in groups]
            time, error = self.stride * np.array(max(times))
            unit = unit_of(self.job, name) if name else units.shown("hartree", self.job.natural)[1]
            label = name or "potential_energy"
            results[f"mean_{name}" if name else label] = Value(values[column], errors[column], unit)
            if time < self.stride > 1:  # the samples that are kept are too far apart to tell
                error = time
            results[f"tau_{label}"] = Value(time, error, "steps")
            independent = [
                sum(map(len, group)) / (2 * time[0])
                for group, time in zip(groups, times, strict=True)
            ]
            drifts = [drift([_thinned(series) for series in group])[0] for group in groups]
            estimates[label] = Estimate(
                values,
                errors,
                np.nan_to_num(independent, posinf=np.inf, nan=_if_constant(groups)),
                np.array(drifts),
            )
        self.analysis.warnings += sampling_warnings(estimates)
        self.analysis.warnings += self._dihedral_warnings(averaged)

    def _as_averaged(self, samples: Floats) -> Floats:
        """The energy and the coordinates, with each dihedral in its own range."""
        averaged = samples[:, : 1 + len(self.layout.names)].copy()
        for name, middle in self.middles.items():
            angles = self.layout.values(averaged, name)
            angles += 360 * np.round((middle - angles) / 360)
        return averaged

    def _dihedral_warnings(self, averaged: Floats) -> Iterator[str]:
        for name, middle in self.middles.items():
            if np.ptp(self.layout.values(averaged, name)) > _ACROSS_THE_JUMP:
                yield jump_warning(name, middle)
            has_rate = any(rate.coordinate == name for rate in self.settings.rates.values())
            angles = self.layout.values(self.engine.samples, name)
            if has_rate and np.ptp(angles) > _ACROSS_THE_JUMP:
                yield explained(
                    "dihedral-jumps",
                    f"The dihedral {name} passes through 180 degrees, where it jumps, so a rate "
                    "along it misses that way out of the reactant. Use abs(dihedral(...)), or "
                    "limit the rate to one side with only_if.",
                )

    def _profiles(
        self, name: str, edges: Floats, is_weighted: bool
    ) -> dict[str, dict[str, Floats]]:
        """The engine's potential of mean force and the guide's, in kT above their minima."""
        layout = self.layout

        def density(joined: MbarSamples, factors: Floats | float = 1.0) -> Average:
            q = layout.values(joined.samples, name)
            speeds = layout.speeds(joined.samples, name) if is_weighted else np.ones(len(q))
            return log_density(joined.mbar, q, speeds * factors, edges)

        def shown(joined: MbarSamples, level: Floats, error: Floats) -> dict[str, Floats]:
            return profile(level, error, layout.values(joined.samples, name), edges)

        engine = self.engine
        found = density(engine)
        curves = {"engine": shown(engine, found.value, engine.mbar.error(found.influence))}
        if guide := self.guide:
            known = density(guide)
            curves["guide"] = shown(guide, known.value, guide.mbar.error(known.influence))
            if self.control:
                to_guide = engine.guide_factors(1 / self.settings.temperature)
                again = density(engine, to_guide)
                total = engine.mbar.average(to_guide[:, None])
                again = Average(again.value, again.influence - total.influence)
                level, error = with_control_variate(engine.mbar, found, again, guide.mbar, known)
                curves["engine"] = shown(engine, level, error)
        return curves

    def add_data(self) -> None:
        data = self.analysis.data
        layout = self.layout
        mbar, samples = self.engine
        size, unit = units.shown("kcal/mol", self.job.natural)
        data["mean_force"] = {}
        data["kT"] = {"value": self.settings.temperature / size, "unit": unit}
        for name in layout.names:
            edges = bin_edges(layout.values(samples, name))
            plain = self._profiles(name, edges, is_weighted=False)
            weighted = self._profiles(name, edges, is_weighted=True)
            curves = {key: {"plain": plain[key], "weighted": weighted[key]} for key in plain}
            data["mean_force"][name] = {"q": (edges[1:] + edges[:-1]) / 2, **curves}
        data["samples"] = {
            "stride": self.stride,
            "chain": np.repeat(range(len(self.parts)), [len(part.series) for part in self.parts]),
            "weight": mbar.weights,
            "energy": samples[:, 0],
            "coordinates": {name: layout.values(samples, name) for name in layout.names},
        }
        free = self.ensembles.get("", [])
        share = max((part.left_out / part.whole.rounds for part in free), default=0.0)
        data |= pooled_pair_data(self.job.system, [part.whole.state.pairs for part in free], share)


def _if_constant(groups: list[list[Floats]]) -> float:
    """The independent samples of a constant series: infinitely many, unless it has hardly begun."""
    return np.inf if min(len(series) for group in groups for series in group) > 100 else 1.0


def _thinned(series: Floats) -> Floats:
    """The means of at most 512 blocks, as a column."""
    size = -(-len(series) // 512)
    return np.asarray(series[: len(series) // size * size].reshape(-1, 1, size).mean(axis=2))


@np.errstate(all="ignore")
def analyse(
    job: Job, settings: McSettings, layout: Layout, ensembles: Ensembles, on_guide: Ensembles
) -> Analysis:
    if not has_samples(ensembles):
        return Analysis()
    analyst = _McAnalysis(job, settings, layout, ensembles, on_guide)
    analysis = analyst.analysis
    analyst.add_acceptance()
    rates = Rates(analysis, job, settings.temperature, layout, analyst.engine, analyst.control)
    for name in settings.rates:
        rates.add(name)
    analyst.add_means()
    analyst.add_data()
    if not analyst.engine.mbar.is_connected:
        analysis.failure = (
            "the windows do not overlap, so their relative weights, and all averages, are unknown. "
            "Widen them, add more, or raise steps"
        )
    else:
        analysis.warnings += window_warnings(layout, *analyst.engine)
    gaps = [part.whole.state.observed[chain.GAP] for part in ensembles.get("", analyst.parts)]
    analysis.warnings += cluster_warnings(job.system, gaps, bool(settings.wall))
    analysis.results |= wall_results(settings.wall)
    if settings.equilibration is None:
        longest = max(part.left_out for part in analyst.parts)
        analysis.results["equilibration"] = Value(longest, None, "steps")
    return analysis
