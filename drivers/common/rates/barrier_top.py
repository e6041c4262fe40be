"""Where a free-energy profile has its top: the dividing surface with the least flux.

Every surface gives an upper bound to the rate, so the lowest is the best (Keck, 1960).
"""

from typing import NamedTuple

import numpy as np

from drivers.common.rates.dividing_surface import bin_edges, log_density
from drivers.common.statistics.mbar import Average, Mbar
from farm.basics.arrays import Floats

_FEWEST, _MANY = 3, 12  # distinct samples in a bin
_ROUGH = 0.6  # kT: the error of a bin
_SMOOTHING = 0.06  # the width of the local parabolas, as a share of the profile's bins
_FINER = 4  # places for each bin
_DROP = 1.0  # kT: by so much a profile falls beyond a top, before another barrier may begin
_BASIN = 4.0  # kT: a well that is so deep holds a product, whatever lies beyond it
_NEGLIGIBLE = 0.2  # kT
_MARGIN = 2  # bins
_KNOWN = 0.15  # the error of a slope, over the steepest slope
_SIGNIFICANT = 2.5  # standard errors


class _Smoothed(NamedTuple):
    """Each field has an entry for each place."""

    places: Floats
    level: Average
    slope: Average  # for each bin
    curvature: Floats


def _smoothed(centres: Floats, profile: Average, counts: Floats) -> _Smoothed:
    """By a parabola about each place. That is linear, so the errors follow from the influences."""
    bins = (centres - centres[0]) / np.diff(centres).min()
    places = np.linspace(0, bins[-1], _FINER * len(centres))
    width = max(1.2, _SMOOTHING * bins[-1])
    fits = []
    for place in places:
        roots = np.sqrt(np.minimum(counts, 100)) * np.exp(-(((bins - place) / width) ** 2) / 4)
        powers = np.vander(bins - place, 3, increasing=True)
        fits.append(np.linalg.pinv(roots[:, None] * powers) * roots)
    level, slope, bend = (
        Average(matrix @ profile.value, profile.influence @ matrix.T)
        for matrix in np.swapaxes(fits, 0, 1)
    )
    return _Smoothed(np.interp(places, bins, centres), level, slope, 2 * bend.value)


class Profile:
    """-ln of the flux through surfaces at each `offset`, which rises from reactant to product.

    It is 0 at the surface that the job gives. `fluxes` has what each sample adds to the flux.
    """

    def __init__(self, mbar: Mbar, offsets: Floats, fluxes: Floats) -> None:
        self._mbar = mbar
        distinct = np.unique(offsets[fluxes > 0])
        edges = bin_edges(distinct)
        counts = np.histogram(distinct, edges)[0]
        logs = log_density(mbar, offsets, fluxes, edges)
        is_sound = (counts >= _MANY) & (mbar.error(logs.influence) < _ROUGH)
        # Where the samples thin out, the bins that have any would look like a plateau.
        is_before_the_tail = np.arange(len(counts)) <= np.flatnonzero(is_sound).max(initial=-1)
        known = (counts >= _FEWEST) & is_before_the_tail
        self._curve: _Smoothed | None = None
        if known.sum() >= 4:
            profile = Average(-logs.value[known], -logs.influence[:, known])
            centres = (edges[1:] + edges[:-1]) / 2
            self._curve = _smoothed(centres[known], profile, counts[known].astype(float))

    def top(self) -> float | None:
        """The offset of the barrier that the job's surface lies on, or None if it is out of sight.

        It is 0 if that surface is as good as any, or if the samples are too few to tell.
        """
        if self._curve is None or self._curve.places[0] >= 0:
            return 0.0
        places = self._curve.places
        levels = self._curve.level.value
        given = int(np.abs(places).argmin())
        well = self._reactant(given)
        top, has_fallen = self._climb(well + int(levels[well : given + 1].argmax()), given)
        if has_fallen:
            top = self._beyond_shoulders(top)
        elif not self._is_above(top, len(places) - 1, 0.0) and self._still_rises(well):
            return None
        return float(places[top]) if self._is_above(top, given, _NEGLIGIBLE) else 0.0

    def _reactant(self, given: int) -> int:
        """The lowest place before the surface, unless that lies low on the way to the product."""
        assert self._curve is not None
        levels = self._curve.level.value[: given + 1]
        lowest = int(levels.argmin())
        passed = int(np.argmax(levels - np.minimum.accumulate(levels)))
        before = int(levels[: passed + 1].argmin())
        is_beyond = not self._is_above(given, lowest, _DROP) and passed < lowest
        return before if is_beyond and self._is_above(passed, before, _DROP) else lowest

    def _climb(self, top: int, start: int) -> tuple[int, bool]:
        """The highest place until the profile has clearly fallen, and whether it ever does."""
        assert self._curve is not None
        levels = self._curve.level.value
        for place in range(start, len(levels)):
            if levels[place] > levels[top]:
                top = place
            elif self._is_above(top, place, _DROP):
                return top, True
        return top, False

    def _beyond_shoulders(self, top: int) -> int:
        """A dip that is too shallow to hold a product is passed, if a higher top follows it."""
        assert self._curve is not None
        levels = self._curve.level.value
        for place in range(top + 1, len(levels)):
            if levels[place] < levels[top] - _BASIN:
                break
            if levels[place] > levels[top]:
                higher, has_fallen = self._climb(place, place)
                return self._beyond_shoulders(higher) if has_fallen else top
        return top

    def _is_above(self, one: int, other: int, by: float) -> bool:
        assert self._curve is not None
        value, influence = self._curve.level
        error = self._mbar.error(influence[:, [one]] - influence[:, [other]])[0]
        return bool(value[one] - value[other] > max(by, _SIGNIFICANT * error))

    def _still_rises(self, well: int) -> bool:
        """Whether, where the samples end, it has much further to rise.

        The last bins are rough, so it is judged by the last parabola whose slope is well known.
        """
        assert self._curve is not None
        _, _, slope, curvature = self._curve
        errors = self._mbar.error(slope.influence)
        last = len(errors) - 1
        last -= min(_MARGIN * _FINER, (last - well) // 4)
        is_known = errors[well : last + 1] < _KNOWN * slope.value[well:].max()
        at = well + int(np.flatnonzero(is_known)[-1]) if is_known.any() else last
        ahead = slope.value[at] + min(curvature[at], 0) * (_MARGIN + 0.5)
        is_rising = ahead > 0 and slope.value[at] > _SIGNIFICANT * errors[at]
        return bool(is_rising and ahead**2 > -2 * curvature[at] * _NEGLIGIBLE)
