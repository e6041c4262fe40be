"""Mass switches and the quadrature over them. Equations are from Marsalek et al. (2014)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from farm.basics.advice import explained
from farm.basics.arrays import Floats


class Masses(NamedTuple):
    """The masses at one lambda, which runs from 0 at the initial isotopes to 1 at the final."""

    values: Floats
    log_derivatives: Floats  # m' / m
    curvatures: Floats  # m'' / m


def inverse_sqrt(initial: Floats, final: Floats, at: float) -> Masses:
    """1 / sqrt(m) = (1 - lambda) / sqrt(m_0) + lambda / sqrt(m_1) (Marsalek et al., 2014).

    That keeps dA/dlambda flat for a cold harmonic system.
    """
    mixed = at * np.sqrt(initial) + (1 - at) * np.sqrt(final)
    log_derivatives = 2 * (np.sqrt(final) - np.sqrt(initial)) / mixed
    return Masses(initial * final / mixed**2, log_derivatives, 1.5 * log_derivatives**2)


def linear(initial: Floats, final: Floats, at: float) -> Masses:
    """The mass itself is linear in lambda."""
    values = initial + at * (final - initial)
    return Masses(values, (final - initial) / values, np.zeros(len(values)))


SWITCHES = {"inverse-sqrt": inverse_sqrt, "linear": linear}


def quadrature_warnings(switch: str, points: Sequence[float]) -> list[str]:
    is_midpoint = list(points) == [0.5]
    if not is_midpoint and (points[0] > 0.25 or points[-1] < 0.75):
        return [
            explained(
                "lambda-points",
                "The lambda points leave out part of the range, so delta_a is an extrapolation. "
                "Take the midpoint alone, or points from 0 to 1.",
            )
        ]
    if switch == "linear" and len(points) < 3:
        return [
            explained(
                "lambda-points",
                "The linear switch needs three lambda points or more: with fewer, delta_a is "
                "several percent off for H to D. The default switch needs only the midpoint.",
            )
        ]
    return []


def quadrature(points: Sequence[float]) -> Floats:
    """Weights that integrate the cubic spline through the points, from lambda = 0 to 1."""
    if len(points) == 1:
        return np.ones(1)
    from scipy.interpolate import CubicSpline

    return np.asarray(CubicSpline(points, np.eye(len(points))).integrate(0, 1))
