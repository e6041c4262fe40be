"""Fitting a force field to energies and gradients, by Gauss-Newton steps under Gaussian priors."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from farm.arrays import Floats
from farm.compiled import predict
from farm.engines.forcefield.model import Model

_HELD_OUT = 5  # every fifth point
_ITERATIONS = 12


class Points(NamedTuple):
    positions: Floats
    energies: Floats
    gradients: Floats  # NaN where there is none

    @classmethod
    def joined(cls, parts: "list[Points]") -> "Points":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def where(self, wanted: object) -> "Points":
        return Points(*(np.ascontiguousarray(column[wanted]) for column in self))  # type: ignore[call-overload]

    def part(self, held_out: bool) -> "Points":
        is_held = np.arange(len(self.energies)) % _HELD_OUT == _HELD_OUT - 1
        return self.where((is_held == held_out) & np.isfinite(self.energies))


class _Problem:
    """Residuals in units of their tolerance. Points far above the typical energy count less."""

    def __init__(self, model: Model, points: Points, tolerances: tuple[float, float]) -> None:
        self.model, self.points = model, points
        energies, self._has_gradient = points.energies, np.isfinite(points.gradients[:, 0, 0])
        low, middle, high = np.quantile(energies, [0.1, 0.5, 0.9])
        trust = 1 / (1 + (np.maximum(energies - middle, 0) / (2 * (high - low) + 1e-12)) ** 2)
        of_gradients = trust[self._has_gradient].repeat(points.positions[0].size) / tolerances[1]
        self._weights = np.concatenate([trust / tolerances[0], of_gradients])
        self.target = self._flat(energies, points.gradients)

    def _flat(self, energies: Floats, gradients: Floats) -> Floats:
        return np.asarray(np.append(energies, gradients[self._has_gradient]) * self._weights)

    def values(self, parameters: Floats, has_charges: bool = True) -> Floats:
        potential = self.model.potential(parameters, has_charges)
        return self._flat(*predict(potential, self.points.positions))

    def differentiate(self, parameters: Floats, is_linear: bool, jacobian: Floats) -> None:
        step, base = 1.0 if is_linear else 1e-6, self.values(parameters, not is_linear)
        for index in np.flatnonzero(self.model.is_linear == is_linear):
            moved = parameters.copy()
            moved[index] += step * (index > 0)
            jacobian[index] = (self.values(moved, not is_linear) - base) / step


def fit(model: Model, start: Floats, points: Points, tolerances: tuple[float, float]) -> Floats:
    """`model` holds the priors. `tolerances` are the errors expected in energy and gradient."""
    problem, parameters = _Problem(model, points, tolerances), start.copy()
    stiffness = np.concatenate([[1.0], model.widths[1:] ** -2.0])
    residuals = problem.target - problem.values(parameters)
    parameters[1] += np.median(residuals[: len(points.energies)]) * tolerances[0]  # the constant

    def cost_of(trial: Floats) -> tuple[float, Floats]:
        left = problem.target - problem.values(trial)
        return float(left @ left + stiffness @ (trial - model.parameters) ** 2), left

    with threadpool_limits(1):  # so that the result is the same on any number of cores
        jacobian = np.empty((len(parameters), len(residuals)))
        problem.differentiate(parameters, True, jacobian)
        (cost, residuals), damping = cost_of(parameters), 1.0
        for _ in range(_ITERATIONS):
            problem.differentiate(parameters, False, jacobian)
            normal, before = jacobian @ jacobian.T, cost
            slope = jacobian @ residuals - stiffness * (parameters - model.parameters)
            while damping < 1e7:
                damped = stiffness * (1 + damping * (1 - model.is_linear))
                trial = parameters + np.linalg.solve(normal + np.diag(damped), slope)
                new_cost, left = cost_of(trial)
                if new_cost < cost:
                    parameters, cost, residuals, damping = trial, new_cost, left, damping / 5
                    break
                damping *= 10
            if cost > 0.99 * before:
                break
    return parameters
