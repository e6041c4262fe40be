"""First-order rates from lifetimes, and their dependence on energy (Guo et al., 2004)."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from farm.basics.arrays import Floats

_FEWEST = 8  # reactions, for any trend
_SLICES = 400  # of the time
_POWERS = np.linspace(-4, 4, 161)
_SIGNIFICANT, _LIKELY = 3.0, 1.5  # standard errors
_MOST_CHANGE = 2.5  # of a rate over its fit, beyond which a mean of it says little
_MOST_SLOWING = 10.0  # over the whole decay, beyond which no part of it stands for the rest


class DecayRate(NamedTuple):
    value: float
    error: float
    events: int


def first_order(times: Floats, reacted: Floats, start: float, end: float = math.inf) -> DecayRate:
    """The most likely rate between two times: the reactions over the time spent at risk.

    A trajectory that has not reacted counts for as long as it ran.
    """
    events = int(np.sum(reacted * (start < times) * (times <= end)))
    exposure = np.sum(np.clip(times, start, end) - start)
    if not events:
        return DecayRate(math.nan, math.nan, 0)
    return DecayRate(events / exposure, math.sqrt(events) / exposure, events)


def slow_part(times: Floats, reacted: Floats, duration: float) -> float:
    """Where the first, faster decay is taken to be over."""
    lifetimes = np.sort(times[reacted > 0])
    return min(duration / 10, lifetimes[len(lifetimes) // 3 - 1]) if len(lifetimes) >= 3 else 0.0


class Trend(NamedTuple):
    """Of a rate that goes as a power of the time."""

    score: float  # in standard errors. It is negative if the rate falls
    change: float  # the factor from the first tenth of the reactions to the last tenth, or later


def _time_at_risk(times: Floats, start: float) -> tuple[Floats, Floats]:
    """Evenly spaced times from the `start`, and how long all trajectories ran beyond each."""
    edges = np.linspace(start, times.max(), _SLICES + 1)
    return edges, np.array([np.maximum(times - edge, 0).sum() for edge in edges])


def trend(times: Floats, reacted: Floats, start: float) -> Trend:
    """From the most likely power after the `start`, and the score test of it (Cox, 1955)."""
    lifetimes = times[(reacted > 0) & (times > start)]
    if len(lifetimes) < _FEWEST or not np.ptp(lifetimes):
        return Trend(0.0, 1.0)
    edges, beyond = _time_at_risk(times, start)
    logs = np.log((edges[1:] + edges[:-1]) / 2)
    at_risk = -np.diff(beyond)
    seen = logs[np.searchsorted(edges[1:-1], lifetimes)].mean()
    expected = softmax(np.outer(_POWERS, logs), axis=1) * at_risk
    expected = expected @ logs / expected.sum(axis=1)  # the mean log lifetime, for each power
    steady = np.average(logs, weights=at_risk)
    spread = math.sqrt(np.average((logs - steady) ** 2, weights=at_risk) / len(lifetimes))
    early, late = np.quantile(lifetimes, [0.1, 0.9])
    late = max(late, np.interp(0.5, np.cumsum(at_risk) / at_risk.sum(), edges[1:]))  # after a burst
    power = np.interp(seen, expected, _POWERS)
    return Trend((seen - steady) / spread, float((late / early) ** abs(power)))


def is_curved(times: Floats, reacted: Floats, start: float) -> bool:
    return abs(trend(times, reacted, start).score) > _SIGNIFICANT


def _is_near_the_late_rate(times: Floats, reacted: Floats, start: float) -> bool:
    """Whether the mean rate is shown to be like that in the later half of the time at risk."""
    edges, beyond = _time_at_risk(times, start)
    mean = first_order(times, reacted, start)
    late = first_order(times, reacted, edges[np.argmax(beyond <= beyond[0] / 2)])
    if late.events < _FEWEST:
        return False
    error = math.sqrt(1 / late.events - 1 / mean.events)
    return abs(math.log(mean.value / late.value)) + _LIKELY * error < math.log(_MOST_CHANGE)


def has_one_rate(times: Floats, reacted: Floats, start: float) -> bool:
    """A faster decay before the `start` does no harm, unless that slowing is seen to go on.

    If it does go on, the mean still serves for a mild slowing whose slow part it describes.
    """
    whole, fitted = trend(times, reacted, 0.0), trend(times, reacted, start)
    goes_on = abs(whole.score) > _SIGNIFICANT and np.sign(whole.score) * fitted.score > _LIKELY
    if fitted.change < _MOST_CHANGE or not (goes_on or abs(fitted.score) > _SIGNIFICANT):
        return True
    return whole.change < _MOST_SLOWING and _is_near_the_late_rate(times, reacted, start)


def by_interval(times: Floats, reacted: Floats) -> tuple[Floats, list[DecayRate]]:
    """The ends of four intervals that have as many reactions each, and the rate in each."""
    lifetimes = times[reacted > 0] if reacted.any() else times
    ends = np.append(np.quantile(lifetimes, [0.25, 0.5, 0.75]), times.max())
    return ends, [first_order(times, reacted, *span) for span in itertools.pairwise([0, *ends])]


def survival(times: Floats, reacted: Floats, grid: Floats) -> Floats:
    """Kaplan and Meier's estimate of the share that is left at each time."""
    order = np.lexsort([-reacted, times])
    left = np.cumprod(1 - reacted[order] / np.arange(len(times), 0, -1))
    return np.append(1.0, left)[np.searchsorted(times[order], grid, side="right")]


def rrk(energies: Floats, barrier: float, rates: list[DecayRate]) -> tuple[Floats, Floats] | None:
    """The frequency factor and s in k = nu (1 - barrier / E)^(s - 1), and their errors."""
    values, errors, _ = np.array(rates).T
    if len(np.unique(energies[(known := np.isfinite(values))])) < 2:
        return None
    x = np.log(1 - barrier / energies[known])
    y = np.log(values[known])
    (slope, level), covariance = np.polyfit(x, y, 1, w=(values / errors)[known], cov="unscaled")
    errors = np.sqrt(np.diag(covariance))
    return np.array([np.exp(level), slope + 1]), np.array([np.exp(level) * errors[1], errors[0]])
