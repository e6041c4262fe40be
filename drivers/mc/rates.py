"""Potentials of mean force and transition-state rates: eqs. 5 to 10 of Iftimie et al. (2000)."""

import itertools
import math

import numpy as np
from scipy import sparse

from drivers.common.statistics.mbar import Average, Mbar
from drivers.mc.settings import RateSettings
from farm.basics.arrays import Floats

_BINS = 60
_NEAR, _FEWEST = 300, 8  # distinct samples around a dividing surface: wanted, and needed
_NARROWER, _AGREE = 0.6, 2.0  # from one fit to the next; in standard errors of their difference
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)


def bin_edges(values: Floats) -> Floats:
    """Fewer bins for a short run."""
    bins = int(np.clip(math.sqrt(len(values)) / 1.5, 4, _BINS))
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    room = 0.5 if high - low < 1e-9 * max(1, abs(low)) else 0.0  # for a constant
    return np.linspace(low - room, high + room, bins + 1)


@np.errstate(all="ignore")
def mean_force(mbar: Mbar, values: Floats, factors: Floats, edges: Floats) -> dict[str, Floats]:
    """The potential of mean force -ln <factor delta(q - bin)>, in kT above its minimum."""
    at = np.flatnonzero((edges[0] <= values) & (values <= edges[-1]))
    bins = np.minimum(np.searchsorted(edges, values[at], "right") - 1, len(edges) - 2)
    shape = len(values), len(edges) - 1
    density = mbar.average(sparse.csr_array((factors[at], (at, bins)), shape=shape))
    level = np.where(density.value > 0, np.log(density.value.max() / density.value), np.nan)
    return {"value": level, "error": mbar.error(density.influence) / density.value}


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


class _Surface:
    """The samples' distances from a dividing surface, positive on the reactant's side."""

    def __init__(self, mbar: Mbar, offset: Floats, speeds: Floats, holds: Floats) -> None:
        self._mbar, self._offset, self._speeds, self._holds = mbar, offset, speeds, holds
        self.distinct = np.unique(offset[holds > 0])
        self._nearest = np.sort(np.abs(self.distinct))

    def widest_reach(self) -> float:
        spread = self.distinct.std()
        reach = max(spread * len(self.distinct) ** (-1 / 9), self._nearest[:_NEAR][-1])
        typical = np.median(np.abs(self._offset[self._holds > 0]))
        return float(min(reach, max(spread, typical / 2.5)))

    def log_flux(self, reach: float, is_fitted: bool) -> Average | None:
        """ln (<speed delta(q - surface)> / <on the reactant's side>), as in eq. 5.

        The delta function comes from the samples within reach: by a fit to their density, or by
        counting those in a slab (eq. 9).
        """
        if self._nearest[_FEWEST - 1] > reach * (0.6 if is_fitted else 1):
            return None
        u, holds = self._offset / reach, self._holds
        flux = self._speeds * holds * (np.abs(u) <= 1) / reach
        sums = self._mbar.average(np.column_stack([flux, flux * u, flux * u**2, holds * (u > 0)]))
        # A wall, or the end of the coordinate's range, may cut the slab short.
        ends = self.distinct[[0, -1]] / reach
        low, high = (end if abs(end) < 0.8 else math.copysign(1, end) for end in ends)
        if low > 0.1 or high <= low:
            return None
        counted = sums.value[0] / (high - low), np.eye(3)[0] / (high - low)
        if (found := _fitted_density(sums.value[:3], low, high) if is_fitted else counted) is None:
            return None
        (density, derivatives), reactant = found, sums.value[3]
        relative = sums.influence @ np.append(derivatives / density, -1 / reactant)
        return Average(np.log([density / reactant]), relative[:, None])

    def unbiased_log_flux(self) -> Average | None:
        """A fit may span a well, so it is narrowed until the next two agree with it.

        It could still be off by its own error bar. The next has an eighth of that bias.
        """
        reaches = self.widest_reach() * _NARROWER ** np.arange(12)
        fits = itertools.takewhile(bool, (self.log_flux(reach, True) for reach in reaches))
        best, *narrower = [*itertools.islice(fits, 3)] or [None]
        while best and any(own and self._differ(best, own) for own in narrower):
            best, *narrower = [*narrower, *itertools.islice(fits, 1)]
        return narrower[0] if narrower else best

    def _differ(self, one: Average, other: Average) -> bool:
        error = self._mbar.error(one.influence - other.influence)
        return bool(abs(one.value - other.value)[0] > _AGREE * error[0])


def rate(
    mbar: Mbar,
    settings: RateSettings,
    q: Floats,
    speeds: Floats,
    holds: Floats,
    temperature: float,
) -> tuple[float, float] | None:
    """The transition-state rate and its error, or None if too few samples lie near the surface.

    k = sqrt(kT / 2 pi) <speed delta(q - surface)> / <on the reactant's side>
    """
    offset = (q - settings.surface) * (1 if settings.reactant == "above" else -1)
    surface = _Surface(mbar, offset, speeds, holds)
    if len(surface.distinct) < _FEWEST or surface.distinct[-1] <= 0:
        return None
    width = settings.width
    if (
        found := surface.log_flux(width / 2, False) if width else surface.unbiased_log_flux()
    ) is None:
        return None
    value = math.sqrt(temperature / (2 * math.pi)) * math.exp(found.value[0])
    return value, value * float(mbar.error(found.influence)[0])
