"""Potentials of mean force and transition-state rates: eqs. 5 to 10 of Iftimie et al. (2000)."""

import math

import numpy as np
from scipy import sparse

from drivers.mc.joining import Joined
from drivers.mc.settings import RateSettings
from farm.arrays import Floats

_BINS = 60
_NEAR, _FEWEST = 300, 8  # distinct samples around a dividing surface: wanted, and needed
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)


def bin_edges(values: Floats) -> Floats:
    """Fewer bins for a short run."""
    bins = int(np.clip(math.sqrt(len(values)) / 1.5, 4, _BINS))
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    room = 0.5 * (high - low < 1e-9 * max(1, abs(low)))  # for a constant
    return np.linspace(low - room, high + room, bins + 1)


@np.errstate(all="ignore")
def mean_force(joined: Joined, values: Floats, factors: Floats, edges: Floats) -> dict[str, Floats]:
    """-ln <factor delta(q)>, in kT above its minimum."""
    at = np.flatnonzero((edges[0] <= values) & (values <= edges[-1]))
    bins = np.minimum(np.searchsorted(edges, values[at], "right") - 1, len(edges) - 2)
    shape = len(values), len(edges) - 1
    density = joined.average(sparse.csr_array((factors[at], (at, bins)), shape=shape))
    level = np.where(density.value > 0, np.log(density.value.max() / density.value), np.nan)
    return {"value": level, "error": joined.error(density.influence) / density.value}


def _fitted_density(moments: Floats, low: float, high: float) -> tuple[float, Floats] | None:
    """The density exp(a + b u + c u^2) with these moments, at u = 0, and its derivatives by them.

    Unlike a count in a slab, it is not biased by the curvature of a barrier.
    """
    powers = np.vander((high + low + (high - low) * _NODES) / 2, 3, increasing=True)
    lengths, exponents = _NODE_WEIGHTS * (high - low) / 2, np.zeros(3)
    for _ in range(100):
        masses = lengths * np.exp(powers @ exponents)
        inverse = np.linalg.pinv((powers.T * masses) @ powers)
        step = inverse @ (moments / moments[0] - masses @ powers)
        exponents += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            return moments[0] * math.exp(exponents[0]), math.exp(exponents[0]) * inverse[0]
    return None


def rate(
    joined: Joined,
    settings: RateSettings,
    q: Floats,
    speeds: Floats,
    holds: Floats,
    temperature: float,
) -> tuple[float, float] | None:
    """The rate and its error, or None if too few samples lie near the surface."""
    offset = (q - settings.surface) * (1 if settings.reactant == "above" else -1)
    distinct = np.unique(offset[holds > 0])
    if len(distinct) < _FEWEST or distinct[-1] <= 0:
        return None
    nearest, spread = np.sort(np.abs(distinct)), distinct.std()
    reach = max(spread * len(distinct) ** (-1 / 9), nearest[:_NEAR][-1])
    # It stays clear of the wells, whose shape says nothing of the barrier's.
    reach = min(reach, max(spread, np.median(np.abs(offset[holds > 0])) / 2.5))
    reach = settings.width / 2 if settings.width else reach
    if nearest[_FEWEST - 1] > reach * (1 if settings.width else 0.6):
        return None
    u = offset / reach
    flux = speeds * holds * (np.abs(u) <= 1) / reach
    sums = joined.average(np.column_stack([flux, flux * u, flux * u**2, holds * (offset > 0)]))
    # A wall, or the end of the coordinate's range, may cut the slab short.
    low, high = (
        end if abs(end) < 0.8 else math.copysign(1, end) for end in distinct[[0, -1]] / reach
    )
    if low > 0.1 or high <= low:
        return None
    found: tuple[float, Floats] | None = sums.value[0] / (high - low), np.eye(3)[0] / (high - low)
    if not settings.width:  # and otherwise it is eq. 9
        found = _fitted_density(sums.value[:3], low, high)
    if found is None:
        return None
    (density, slopes), reactant = found, sums.value[3]
    relative = sums.influence @ np.append(slopes / density, -1 / reactant)
    value = math.sqrt(temperature / (2 * math.pi)) * density / reactant
    return value, value * float(joined.error(relative[:, None])[0])
