"""Fitting a force field to energies and gradients, by Gauss-Newton steps under Gaussian priors."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from drivers.common.guides.learner import Explorer, Round, errors_on, evenly
from drivers.common.guides.sampling import classical_explorer
from farm.basics.arrays import Floats
from farm.chemistry.points import Points
from farm.engines.forcefield.engine import ForceField
from farm.engines.forcefield.model import ForceFieldModel
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import GuideWork, Value

GUIDE_FILE = "guide.json"
_ROUNDS = (0.15, 0.15, 0.15, 0.15, 0.2, 0.2)  # their shares of the training points
_HELD_OUT = 5  # every fifth point
_ITERATIONS = 12


def _part(points: Points, held_out: bool) -> Points:
    is_held = np.arange(len(points.energies)) % _HELD_OUT == _HELD_OUT - 1
    return points.where(is_held == held_out).without_failures()


class _LeastSquares:
    """Energies and then gradients, as one vector."""

    def __init__(
        self, model: ForceFieldModel, points: Points, tolerances: tuple[float, float]
    ) -> None:
        self.model = model
        self.points = points
        self._tolerances = tolerances
        self._has_gradient = points.has_gradient
        self.target = self._flat(points.energies, points.gradients)

    def _flat(self, energies: Floats, gradients: Floats) -> Floats:
        return np.append(energies, gradients[self._has_gradient])

    def weights(self, residuals: Floats) -> Floats:
        """Points far above the typical energy count less, unless the fit has a valley there."""
        energies = self.points.energies
        low, middle, high = np.quantile(energies, [0.05, 0.3, 0.55])

        def trust(levels: Floats) -> Floats:
            excess: Floats = np.maximum(levels - middle, 0) / (3 * (high - low) + 1e-12)
            return 1 / (1 + excess**2)

        lower = energies - np.maximum(residuals[: len(energies)], 0)
        of_gradients = trust(energies)[self._has_gradient].repeat(self.points.positions[0].size)
        return np.append(trust(lower) / self._tolerances[0], of_gradients / self._tolerances[1])

    def values(self, parameters: Floats, has_charges: bool = True) -> Floats:
        potential = self.model.potential(parameters, has_charges)
        return self._flat(*predict(potential, self.points.positions))

    def differentiate(self, parameters: Floats, is_linear: bool, jacobian: Floats) -> None:
        step = 1.0 if is_linear else 1e-6
        base = self.values(parameters, not is_linear)
        for index in np.flatnonzero(self.model.is_linear == is_linear):
            moved = parameters.copy()
            if index:  # the first parameter is always zero
                moved[index] += step
            jacobian[index] = (self.values(moved, not is_linear) - base) / step


def fit(
    model: ForceFieldModel, start: Floats, points: Points, tolerances: tuple[float, float]
) -> Floats:
    """`model` holds the priors. `tolerances` are the errors expected in energy and gradient."""
    problem = _LeastSquares(model, points, tolerances)
    parameters = start.copy()
    stiffness = np.concatenate([[1.0], model.widths[1:] ** -2.0])
    offsets = points.energies - problem.values(parameters)[: len(points.energies)]
    parameters[1] += np.median(offsets)  # the constant

    def cost_of(trial: Floats, left: Floats, weights: Floats) -> float:
        return float(np.sum((weights * left) ** 2) + stiffness @ (trial - model.parameters) ** 2)

    # One thread gives the same result on any number of cores. A step that overflows is rejected.
    with threadpool_limits(1), np.errstate(all="ignore"):
        jacobian = np.empty((len(parameters), len(problem.target)))
        problem.differentiate(parameters, True, jacobian)
        residuals = problem.target - problem.values(parameters)
        damping = 1.0
        weights = problem.weights(residuals)
        for _ in range(_ITERATIONS):
            problem.differentiate(parameters, False, jacobian)
            # Only part of the way, or a valley would close and open again by turns.
            weights = np.sqrt(weights * problem.weights(residuals))
            weighted = jacobian * weights
            before = cost_of(parameters, residuals, weights)
            normal = weighted @ weighted.T
            cost = before
            descent = weighted @ (weights * residuals) - stiffness * (parameters - model.parameters)
            while damping < 1e7:
                damped = stiffness * (1 + damping * (1 - model.is_linear))
                trial = parameters + np.linalg.solve(normal + np.diag(damped), descent)
                left = problem.target - problem.values(trial)
                if (new_cost := cost_of(trial, left, weights)) < cost:
                    parameters = trial
                    cost = new_cost
                    residuals = left
                    damping = damping / 5
                    break
                damping *= 10
            if cost > 0.99 * before:
                break
    return parameters


class ForceFieldLearner:
    """It has no uncertainty, so it takes frames as they come, and uses all its training points."""

    def __init__(self, job: Job, settings: ForceField, temperature: float, wall: Code) -> None:
        self._model = settings.model(job.system)
        self._first = classical_explorer(job, temperature, wall)
        self._tolerances = 0.3 * temperature, 2.5 * temperature
        self._parameters = self._model.parameters
        self._parts = list[Points]()
        ends = np.round(np.cumsum([0, *_ROUNDS]) * settings.training_points)
        self.batches: list[int] = np.diff(ends).astype(int).tolist()
        self.results: dict[str, Value] = {}  # on the latest points that were held out of the fit

    def begin(self, run: Run) -> int:
        return 0

    def frames(self, run: Run, explore: Explorer, number: int) -> Floats:
        count = self.batches[number]
        found = (explore if number else self._first)(run, Round(self.freeze(run), number, count))
        return self.choose(run, found, count)

    def choose(self, run: Run, frames: Floats, count: int) -> Floats:
        return evenly(frames, count)

    def will_go_on(self) -> bool:
        return False  # its sampling and its fits keep nobody waiting

    def add(self, run: Run, points: Points) -> bool:
        self._parts.append(points)
        training = Points.concatenated([_part(part, held_out=False) for part in self._parts])
        self._parameters = run.once(
            f"fit {len(self._parts)}",
            lambda: fit(self._model, self._parameters, training, self._tolerances),
        )
        dataclasses.replace(self._model, parameters=self._parameters).save(run.folder / GUIDE_FILE)
        with_gradients = [part for part in self._parts if part.has_gradient.any()]
        for batch in (*with_gradients[-1:], points):
            if len((unseen := _part(batch, held_out=True)).energies):
                self.results |= errors_on(self.freeze(run), unseen)
        return False

    def freeze(self, run: Run) -> Potential:
        return self._model.potential(self._parameters)

    def with_half_the_points(self, run: Run) -> None:
        return None

    def work(self, evaluations: int, walkers: int) -> GuideWork:
        return GuideWork(evaluations, walkers, self._model.potential())
