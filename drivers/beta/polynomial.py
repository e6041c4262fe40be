"""ln beta between a job's temperatures, and the polynomial in 10^6 / T^2 that stands for it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import chdtri

from farm.basics.arrays import Floats
from farm.chemistry.units import KELVIN

_DEGREES = range(3, 10)
_DEGREES_OF_THE_REST = 2, 3
_CHANCE = 0.01  # that a sound fit is turned down
_AMPLIFIED = 2.5  # error bars: the most noise between two temperatures that are far apart
_FAITHFUL = 0.25  # of an error bar: how closely the polynomial must follow the curve


def curve(
    temperatures: Floats,
    values: Floats,
    errors: Floats,
    harmonic: Callable[[float], float],
    known: Callable[[float], float],
) -> dict[str, Any]:
    """Most of it is `known` everywhere, and the small rest is a low polynomial in 1 / T.

    There is no `polynomial` if none keeps to the error bars, as over too wide a range or gap.
    """
    order = np.argsort(1 / temperatures)
    given, values, errors = 1 / temperatures[order], values[order], errors[order] + 1e-9
    between = np.union1d(
        np.linspace(given[0], given[-1], 40), np.geomspace(given[0], given[-1], 40)
    )
    x = 1e6 * (KELVIN * between) ** 2
    found = {"x": x, "harmonic": np.array([harmonic(1 / inverse) for inverse in between])}
    rests = values - [known(1 / inverse) for inverse in given]
    for degree in sorted({min(degree, len(given) - 1) for degree in _DEGREES_OF_THE_REST}):
        rest = Polynomial.fit(given, rests, degree, w=1 / errors)
        if _agrees((rest(given) - rests) / errors, degree):
            break
    else:
        return found
    bars = np.interp(between, given, errors)
    from_each = [
        Polynomial.fit(given, miss, degree, w=1 / errors)(between) for miss in np.diag(errors)
    ]
    if np.any(np.linalg.norm(from_each, axis=0) > _AMPLIFIED * bars):
        return found
    smooth = [known(1 / inverse) for inverse in between] + rest(between)
    for degree in _DEGREES:
        fitted = Polynomial.fit(x, smooth, degree, w=1 / bars).convert()
        if np.all(np.abs(fitted(x) - smooth) < _FAITHFUL * bars):
            misfit = np.abs(fitted(1e6 * (KELVIN * given) ** 2) - values).max()
            return found | {"polynomial": fitted.coef, "misfit": misfit}
    return found


def _agrees(scores: Floats, degree: int) -> bool:
    freedom = len(scores) - degree - 1
    return not freedom or bool(scores @ scores < chdtri(freedom, _CHANCE))
