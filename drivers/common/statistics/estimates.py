"""Error bars for any function of means, from correlated samples.

The jackknife gives each block's influence on the result, which covers ratios and reweighting. The
variance of the influences' sum then comes from overlapping batch means, with the flat-top
correction of Politis and Romano (1995). Unlike a windowed sum of the autocorrelation function,
that is not misled by the oscillations of molecular dynamics.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from drivers.common.statistics.blocks import Blocks
from farm.basics.advice import explained
from farm.basics.arrays import Floats

OfMeans = Callable[[Floats], Floats]  # (rows, columns) to (rows, quantities)

FEW_SAMPLES = 100  # that are independent
_CHANCE = 0.005  # that sound replicas are taken to disagree
_LONG = 128  # blocks
_DRIFT = 5.0  # standard errors


class Estimate(NamedTuple):
    """Each field has one entry for each quantity. What cannot be estimated yet is NaN."""

    value: Floats
    error: Floats
    independent: Floats  # samples; a lower bound once it is in the hundreds
    drift: Floats  # of the start from the second half, in standard errors

    def part(self, index: Any) -> "Estimate":
        return Estimate(*(field[index] for field in self))


def _batch_variance(series: Sequence[Floats], window: int) -> Floats:
    """The variance of the sum of all entries, from the sums over every window."""
    total = sum(map(len, series))
    variance = np.zeros(series[0].shape[1])
    for length, alike in itertools.groupby(sorted(series, key=len), len):
        size = min(window, length)
        running = np.cumsum(np.array(list(alike)), axis=1)
        sums = running[:, size - 1 :].copy()
        sums[:, 1:] -= running[:, :-size]
        variance += length / size * np.mean(sums**2, axis=1).sum(axis=0) / (1 - size / total)
    return variance


def variance_of_sum(series: Sequence[Floats]) -> Floats:
    """The variance of the sum of correlated series, one for each independent replica.

    It takes the shortest window that spans the correlations, and at least 1/32 of the run. In a
    long series, a window that was too short gives a lower bound: the next has so few independent
    sums that it may be far too low by chance, as for a proton that hops a dozen times.
    """
    total, longest = sum(map(len, series)), max(map(len, series))
    uncorrelated = _batch_variance(series, 1)
    best = uncorrelated
    settled = np.zeros(len(uncorrelated), dtype=bool)
    window = first = 2 * max(1, total // 64)
    while window <= total // 4:
        variance = _batch_variance(series, window)
        if window < longest:  # whole replicas need no correction
            variance = np.maximum(2 * variance - _batch_variance(series, window // 2), variance / 2)
        if window > first and total >= _LONG:
            variance = np.maximum(variance, best)
        best = np.where(settled, best, variance)
        settled |= window * uncorrelated >= 4 * variance
        window *= 2
    return np.maximum(best, _disagreement(series))


def _disagreement(series: Sequence[Floats]) -> Floats:
    """The variance that the replicas' scatter gives, where their own noise cannot explain that."""
    from scipy.special import fdtri

    count = len(series)
    shortest = min(map(len, series))
    if not 1 < count <= 32 or shortest < 16:  # with more, a window spans whole replicas anyway
        return np.zeros(series[0].shape[1])
    between = np.sum([replica.sum(axis=0) ** 2 for replica in series], axis=0) * count / (count - 1)
    within = (
        _batch_variance([replica - replica.mean(axis=0) for replica in series], shortest // 8)
        * 8
        / 7
    )
    return np.where(between > fdtri(count - 1, 10 * count, 1 - _CHANCE) * within, between, 0.0)


def pooled_mean(sums: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The mean over all samples and its error, from each independent walker's sums and count."""
    mean = sums.sum(axis=0) / counts.sum()
    squares = np.sum((sums - np.outer(counts, mean)) ** 2, axis=0)
    return mean, np.sqrt(squares * len(counts) / np.float64(len(counts) - 1)) / counts.sum()


def drift(series: Sequence[Floats]) -> Floats:
    """How far the start of the series lies from their second half, in standard errors."""
    late = [replica[len(replica) // 2 :] for replica in series]
    count = sum(map(len, late))
    level = np.vstack(late).mean(axis=0)
    worst = np.zeros(len(level))
    if count >= 32:
        per_block = _batch_variance([replica - level for replica in late], count // 16) / count
        for share in (2, 8):
            early = np.vstack([replica[: max(1, len(replica) // share)] for replica in series])
            error = np.sqrt(per_block * (1 / len(early) + 1 / count))
            worst = np.fmax(worst, np.abs(early.mean(axis=0) - level) / error)
    return worst


class Samples:
    """The pooled blocks of independent replicas."""

    def __init__(self, replicas: Iterable[Blocks]) -> None:
        self._replicas = [blocks for blocks in replicas if blocks.counts[0]]
        self.count = sum(int(blocks.counts[0]) for blocks in self._replicas)
        self._plain = self._replicas[0].moments.shape[1] if self._replicas else 0
        top = max((blocks.weights[0] for blocks in self._replicas), default=0.0)
        self._sums = []
        self._squared_weights = 0.0
        for blocks in self._replicas:
            sums = blocks.sums[: -(-blocks.counts[0] // blocks.counts[1])].copy()
            if np.isfinite(top):
                sums[:, self._plain :] *= np.exp(blocks.weights[0] - top)
                self._squared_weights += blocks.weights[1] * np.exp(2 * (blocks.weights[0] - top))
            self._sums.append(sums)
        self._total: Floats = np.sum([sums.sum(axis=0) for sums in self._sums], axis=0)

    def _means(self, sums: Floats, counts: Floats | int) -> Floats:
        means = np.atleast_2d(sums) / np.reshape(counts, (-1, 1))
        means[:, self._plain + 1 :] /= means[:, self._plain : self._plain + 1]
        return np.asarray(means)

    @np.errstate(all="ignore")
    def estimate(self, function: OfMeans = lambda means: means) -> Estimate:
        """A function of the columns' means, with its error by the jackknife over blocks."""
        value = function(self._means(self._total, self.count))[0]
        counts, sizes = np.array([blocks.counts for blocks in self._replicas]).T
        full = counts // sizes
        covered = np.sum(counts - counts % sizes)
        sums = np.vstack(
            [of_replica[:count] for of_replica, count in zip(self._sums, full, strict=True)]
        )
        left = self.count - sizes.repeat(full)
        without = function(self._means(self._total - sums, left))
        series = np.split((value - without) * (left / self.count)[:, None], np.cumsum(full)[:-1])
        blocks_in_all = sum(map(len, series))
        unknown = np.full(len(value), np.nan)
        if blocks_in_all < 2:
            return Estimate(value, unknown, np.ones(len(value)), unknown)
        centre = np.vstack(series).mean(axis=0)
        series = [replica - centre for replica in series]
        variance = variance_of_sum(series)
        independent = blocks_in_all * np.fmin(1, _batch_variance(series, 1) / variance)
        is_constant = variance <= (1e-13 * value) ** 2
        return Estimate(
            value,
            np.sqrt(variance * self.count / covered),
            np.where(is_constant, np.inf, independent),
            np.where(is_constant, 0.0, drift(series)),
        )

    def variances(self) -> Floats:
        """Of single samples of the plain columns."""
        mean = self._total[: self._plain] / self.count
        squares = np.zeros(self._plain)
        for blocks in self._replicas:
            count = blocks.counts[0]
            origin, about_origin = blocks.moments
            replica_mean = blocks.sums[:, : self._plain].sum(axis=0) / count
            squares += about_origin + count * (
                (replica_mean - mean) ** 2 - (replica_mean - origin) ** 2
            )
        return np.maximum(squares / self.count, 0.0)

    @np.errstate(all="ignore")
    def correlation_times(self) -> Floats:
        """Of the plain columns: 1/2 + the sum of the autocorrelation function, in samples."""
        errors = self.estimate(lambda means: means[:, : self._plain]).error
        return np.asarray(self.count * errors**2 / self.variances() / 2)

    def effective_weights(self) -> float:
        """Kish's number of equal weights that the actual ones are worth."""
        squares = self._squared_weights
        return float(self._total[self._plain] ** 2 / squares) if squares else 0.0

    @np.errstate(all="ignore")
    def history(self, function: OfMeans, running: bool = True) -> tuple[Floats, Floats]:
        """Samples per replica, and the estimate up to then, or else in the block that ends then."""
        furthest = max(blocks.counts[0] for blocks in self._replicas)
        same = [i for i, blocks in enumerate(self._replicas) if blocks.counts[0] == furthest]
        sums = np.mean([self._sums[i] for i in same], axis=0)
        size = self._replicas[same[0]].counts[1]
        ends = np.minimum(size * np.arange(1.0, len(sums) + 1), furthest)
        if running:
            return ends, function(self._means(np.cumsum(sums, axis=0), ends))
        return ends, function(self._means(sums, np.diff(ends, prepend=0)))


def sampling_warnings(
    estimates: dict[str, Estimate],
    is_brief: bool = False,
    advice: str = "Raise steps to extend it.",
) -> list[str]:
    """Warnings of a run that is too short, or that is still drifting.

    `is_brief` says that the run is shorter than a time that it cannot see in its own data.
    """
    fewest = {name: np.min(estimate.independent) for name, estimate in estimates.items()}
    warnings = []
    if short := [f"{name} ({count:.0f})" for name, count in fewest.items() if count < FEW_SAMPLES]:
        warnings.append(
            explained(
                "short-run",
                f"The run is short: it has under {FEW_SAMPLES} independent samples of "
                f"{', '.join(short)}. "
                f"Its error bars are rough, and may be too small. {advice}",
            )
        )
    elif is_brief:
        warnings.append(
            explained(
                "short-run",
                "The run is short beside the system's relaxation time, so its error bars may be "
                f"too small. {advice}",
            )
        )
    drifting = [name for name, estimate in estimates.items() if np.any(estimate.drift > _DRIFT)]
    if drifting:
        warnings.append(
            explained(
                "drifting",
                f"Still drifting: the start of the run differs from its second half in "
                f"{', '.join(drifting)}. {advice}",
            )
        )
    return warnings
