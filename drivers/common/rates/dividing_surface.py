"""Potentials of mean force and transition-state rates: eqs. 5 to 10 of Iftimie et al. (2000)."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from drivers.common.rates.settings import SurfaceRateSettings
from drivers.common.statistics.mbar import Average, Mbar
from farm.basics.arrays import Floats

_BINS, _FEWEST_IN_A_BIN = 60, 5
_NEAR, _FEWEST = 300, 8  # distinct samples around a dividing surface: wanted, and needed
_NARROWER, _AGREE = 0.6, 2.0  # from one fit to the next; in standard errors of their difference
_FLAT = 0.01
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)


def bin_edges(values: Floats) -> Floats:
    """Fewer bins for a short run."""
    bins = int(np.clip(math.sqrt(len(values)) / 1.5, 4, _BINS))
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    room = 0.5 if high - low < 1e-9 * max(1, abs(low)) else 0.0  # for a constant
    return np.linspace(low - room, high + room, bins + 1)


@np.errstate(all="ignore")
def log_density(mbar: Mbar, values: Floats, factors: Floats, edges: Floats) -> Average:
    """ln <factor delta(q - bin)>: the potential of mean force over -kT. NaN in an empty bin."""
    at = np.flatnonzero((edges[0] <= values) & (values <= edges[-1]))
    bins = np.minimum(np.searchsorted(edges, values[at], "right") - 1, len(edges) - 2)
    shape = len(values), len(edges) - 1
    density = mbar.average(sparse.csr_array((factors[at], (at, bins)), shape=shape))
    level = np.where(density.value > 0, np.log(density.value), np.nan)
    return Average(level, density.influence / density.value)


def profile(level: Floats, error: Floats, values: Floats, edges: Floats) -> dict[str, Floats]:
    """A log density as a free energy above its minimum, where the bins have enough samples.

    The outermost bins hold the most extreme samples, however rare those are. A chain that stays
    put repeats its sample, so such a bin would lie far too low.
    """
    is_kept = np.histogram(np.unique(values[np.isfinite(values)]), edges)[0] >= _FEWEST_IN_A_BIN
    is_kept &= np.convolve(is_kept, [1, 0, 1], "same") > 0
    level, error = np.where(is_kept, [level, error], np.nan)
    return {"value": np.fmax.reduce(level) - level, "error": error}


class Flux(NamedTuple):
    """The logarithm of the flux through a surface, and how that was estimated."""

    log: Average
    reach: float  # from the surface, of the samples that were used
    flat: float  # within this, the flux through parallel surfaces is the same to 1% on average


def _fitted_density(moments: Floats, low: float, high: float) -> tuple[float, Floats, float] | None:
    """The density exp(a + b u + c u^2) with these moments: at u = 0, its derivatives by them, and
    b^2 + 2 |c|, which bounds its relative curvature there.

    Unlike a count in a slab, it is not biased by the curvature of a barrier.
    """
    powers = np.vander((high + low + (high - low) * _NODES) / 2, 3, increasing=True)
    lengths = _NODE_WEIGHTS * (high - low) / 2
    exponents = np.zeros(3)
    for _ in range(100):
        masses = lengths * np.exp(powers @ exponents)
        inverse = np.linalg.pinv((powers.T * masses) @ powers)
        step = inverse @ (moments / moments[0] - masses @ powers)
        exponents += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            level = math.exp(exponents[0])
            curvature = exponents[1] ** 2 + 2 * abs(exponents[2])
            return moments[0] * level, level * inverse[0], curvature
    return None


class DividingSurface:
    """The samples about a dividing surface. `holds` is 1 where they count, or another weight."""

    def __init__(
        self, mbar: Mbar, settings: SurfaceRateSettings, q: Floats, speeds: Floats, holds: Floats
    ) -> None:
        self._width = settings.width
        self._mbar = mbar
        self._offset = (q - settings.surface) * (1 if settings.reactant == "above" else -1)
        self._speeds = speeds
        self._holds = holds
        self.distinct = np.unique(self._offset[holds > 0])
        self._nearest = np.sort(np.abs(self.distinct))

    def flux(self, reach: float | None = None) -> Flux | None:
        """None if too few samples lie near the surface."""
        if len(self.distinct) < _FEWEST or self.distinct[-1] <= 0:
            return None
        if self._width:
            return self._log_flux(self._width / 2, False)
        return self._log_flux(reach, True) if reach else self._unbiased_log_flux()

    def _widest_reach(self) -> float:
        spread = self.distinct.std()
        reach = max(spread * len(self.distinct) ** (-1 / 9), self._nearest[:_NEAR][-1])
        typical = np.median(np.abs(self._offset[self._holds > 0]))
        return float(min(reach, max(spread, typical / 2.5)))

    def _log_flux(self, reach: float, is_fitted: bool) -> Flux | None:
        """ln (<speed delta(q - surface)> / <on the reactant's side>), as in eq. 5.

        The delta function comes from the samples within reach: by a fit to their density, or by
        counting those in a slab (eq. 9).
        """
        if self._nearest[_FEWEST - 1] > reach * (0.6 if is_fitted else 1):
            return None
        u = self._offset / reach
        holds = self._holds
        flux = self._speeds * holds * (np.abs(u) <= 1) / reach
        sums = self._mbar.average(np.column_stack([flux, flux * u, flux * u**2, holds * (u > 0)]))
        # A wall, or the end of the coordinate's range, may cut the slab short.
        ends = self.distinct[[0, -1]] / reach
        low, high = (end if abs(end) < 0.8 else math.copysign(1, end) for end in ends)
        if low > 0.1 or high <= low:
            return None
        counted = sums.value[0] / (high - low), np.eye(3)[0] / (high - low), 0.0
        if (found := _fitted_density(sums.value[:3], low, high) if is_fitted else counted) is None:
            return None
        density, derivatives, curvature = found
        reactant = sums.value[3]
        relative = sums.influence @ np.append(derivatives / density, -1 / reactant)
        flat = reach * math.sqrt(6 * _FLAT / max(curvature, 6 * _FLAT))
        return Flux(Average(np.log([density / reactant]), relative[:, None]), reach, flat)

    def _unbiased_log_flux(self) -> Flux | None:
        """Fit the density in ever narrower slabs, until the next two fits agree with one.

        That could still be off by its own error bar, so take the next, with an eighth of its bias.
        """
        reaches = self._widest_reach() * _NARROWER ** np.arange(12)
        fits = itertools.takewhile(bool, (self._log_flux(reach, True) for reach in reaches))
        best, *narrower = [*itertools.islice(fits, 3)] or [None]
        while best and any(fit and self._differ(best.log, fit.log) for fit in narrower):
            best, *narrower = [*narrower, *itertools.islice(fits, 1)]
        return narrower[0] if narrower else best

    def _differ(self, one: Average, other: Average) -> bool:
        error = self._mbar.error(one.influence - other.influence)
        return bool(abs(one.value - other.value)[0] > _AGREE * error[0])


def rate_of(log_flux: float, temperature: float) -> float:
    """k = sqrt(kT / 2 pi) <speed delta(q - surface)> / <on the reactant's side>"""
    return math.sqrt(temperature / (2 * math.pi)) * math.exp(log_flux)
