"""The tunnelling factor at any temperature, by the uniform formula of Lawrence (2024).

    kappa = kappa_parabolic + sum over n of (-1)^(n+1) A_n [erfc(v_n / sqrt 2) / 2 - phi(v_n) / v_n]

A_n is the factor of the instanton that makes n orbits, v_n^2 / 2 its gain, and phi the normal
density. Far below the crossover that is A_1, and far above it the parabolic barrier's factor.

Above the crossover there is no real instanton, so v and A are continued from two that lie just
below it. They are written as departures from an Eckart barrier, which fade as 1 / T^2.
"""

import numpy as np
from scipy.special import erfcx, log_ndtr

from drivers.rate.instanton import Orbit
from farm.basics.arrays import Floats

ANCHORS = 1.15, 1.3  # the periods of those two, over that at the crossover
_ORBITS = np.arange(1, 202)
_STEEPEST = 3.0  # the change of a departure that is trusted, over the whole range of beta


class Uniform:
    """`period` is beta at the crossover, and `anchors` are the two instantons."""

    def __init__(self, period: float, anchors: list[Orbit]) -> None:
        self._period = period
        self._first = anchors[0].beta
        near, far = map(self._departures, anchors)
        self._near = near
        slopes = (far - near) / (anchors[1].beta - anchors[0].beta)
        self._slopes = np.clip(slopes * period ** np.arange(1, 3), -_STEEPEST, _STEEPEST)
        self._slopes /= period ** np.arange(1, 3)

    def _departures(self, orbit: Orbit) -> Floats:
        """An Eckart barrier has the first the same at every temperature, and 0 for the second."""
        below = orbit.beta - self._period
        spread = below / np.sqrt(2 * max(orbit.gain, 1e-9))
        excess = orbit.ln_prefactor + np.log(spread / (np.sqrt(2 * np.pi) * self._period))
        return np.array([np.log(spread / np.sqrt(orbit.beta)), excess / below])

    def _continued(self, beta: Floats) -> tuple[Floats, Floats]:
        """Those departures, at periods that are shorter than the first anchor's."""
        fading = np.minimum(beta / self._period, 1.0) ** 2
        reach = self._first - self._period + (self._period - beta) * fading
        shape, excess = self._near[:, None] - np.outer(self._slopes, reach)
        return shape, excess * fading

    def ln_factor(self, beta: float, orbit: Orbit | None) -> float:
        """`orbit` is the instanton at this beta, if that is beyond the first anchor's."""
        periods = _ORBITS * self._period
        # Beyond its own crossover a repeated orbit adds next to nothing, so it is held there.
        betas = np.minimum(beta, np.where(_ORBITS > 1, periods, np.inf))
        shapes, excesses = self._continued(np.minimum(betas / _ORBITS, self._first))
        if orbit:
            shapes[0], excesses[0] = self._departures(orbit)
        excesses[1:] = 0.0
        above = periods - betas
        above[np.abs(above) < 1e-7 * periods] = 1e-7 * self._period
        spreads = np.exp(shapes) * np.sqrt(betas)
        v = above / spreads
        ln_scales = np.log(np.sqrt(2 * np.pi) * periods / spreads) - excesses * above
        terms = -1 - periods * np.expm1(-excesses * above) / above - betas / (periods + betas)
        terms[1:] += np.exp(ln_scales[1:]) * erfcx(v[1:] / np.sqrt(2)) / 2
        sums = 1 + np.cumsum((-1.0) ** (_ORBITS + 1) * terms)
        ln_first = ln_scales[0] + v[0] ** 2 / 2 + log_ndtr(-v[0])
        rest = sums[-2:].mean() * np.exp(-ln_first)
        return float(ln_first + np.log(max(1 + rest, 1e-3)))
