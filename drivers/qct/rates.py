"""First-order rates from lifetimes, and their dependence on energy (Guo et al., 2004)."""

import math
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats


class Rate(NamedTuple):
    value: float
    error: float
    events: int


def first_order(times: Floats, reacted: Floats, start: float, end: float = math.inf) -> Rate:
    """The most likely rate between two times: the reactions over the time spent at risk.

    A trajectory that has not reacted counts for as long as it ran.
    """
    events = int(np.sum(reacted * (start < times) * (times <= end)))
    exposure = np.sum(np.clip(times, start, end) - start)
    if not events:
        return Rate(math.nan, math.nan, 0)
    return Rate(events / exposure, math.sqrt(events) / exposure, events)


def slow_part(times: Floats, reacted: Floats, duration: float) -> float:
    """Where the first, faster decay is taken to be over."""
    lifetimes = np.sort(times[reacted > 0])
    return min(duration / 10, lifetimes[len(lifetimes) // 3 - 1]) if len(lifetimes) >= 3 else 0.0


def is_curved(times: Floats, reacted: Floats, start: float) -> bool:
    """Whether the rate in the first half of the reactions differs from that in the second."""
    lifetimes = times[(reacted > 0) & (times > start)]
    middle = float(np.median(lifetimes)) if len(lifetimes) else start
    early = first_order(times, reacted, start, middle)
    late = first_order(times, reacted, middle)
    return abs(early.value - late.value) > 3.5 * math.hypot(early.error, late.error)


def has_settled(passes: list[list[Rate]]) -> bool:
    """Whether the last two surfaces' rates agree within two standard errors, at each energy."""
    return len(passes) > 1 and all(
        abs(one.value - two.value) < 2 * math.hypot(one.error, two.error)
        for one, two in zip(*passes[-2:], strict=True)
    )


def survival(times: Floats, reacted: Floats, grid: Floats) -> Floats:
    """Kaplan and Meier's estimate of the share that is left at each time."""
    order = np.lexsort([-reacted, times])
    left = np.cumprod(1 - reacted[order] / np.arange(len(times), 0, -1))
    return np.append(1.0, left)[np.searchsorted(times[order], grid, side="right")]


def rrk(energies: Floats, barrier: float, rates: list[Rate]) -> tuple[Floats, Floats] | None:
    """The frequency factor and s in k = nu (1 - barrier / E)^(s - 1), and their errors."""
    values, _, events = np.array(rates).T
    if len(np.unique(energies[(known := events > 0)])) < 2:
        return None
    x = np.log(1 - barrier / energies[known])
    y = np.log(values[known])
    (slope, level), covariance = np.polyfit(x, y, 1, w=np.sqrt(events[known]), cov="unscaled")
    errors = np.sqrt(np.diag(covariance))
    return np.array([np.exp(level), slope + 1]), np.array([np.exp(level) * errors[1], errors[0]])
