"""A job's guide. A force field builds itself: each fit chooses the points for the next."""

import dataclasses
from collections.abc import Callable

import numpy as np

from drivers.common.guides.fitting import Points, fit
from drivers.common.sampling import moves
from drivers.common.sampling.streams import key_of, stream
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry import units
from farm.chemistry.topology import Topology
from farm.engines.forcefield.engine import ForceField
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Stage, Value

GUIDE_FILE = "guide.json"
_ROUNDS = (0.15, 0.15, 0.15, 0.15, 0.2, 0.2)  # their shares of the training points
_HEAT = (1.0, 1.5, 2.5, 1.0)  # hotter points show the fit where the walls are

Sampler = Callable[[Potential, int, int], Floats]  # so many geometries on a guide, for a round


def training_stages(job: Job) -> list[Stage]:
    if not (isinstance(job.guide, ForceField) and job.guide.needs_fit):
        return []
    return [Stage("training", 1, job.guide.training_points // len(_ROUNDS), len(_ROUNDS))]


def classical_sampler(job: Job, temperature: float, wall: Code) -> Sampler:
    """Short chains from the starting geometry, so that a poor early guide cannot lead far."""
    usual = moves.Moves.of(Topology(job.system), 1 / temperature, wall)

    def sample(guide: Potential, count: int, number: int) -> Floats:
        key, sizes = key_of(job, 0, number), np.array(moves.FIRST_SIZES)
        positions = np.array([job.system.positions] * count)
        weights = usual.weights * [1, number > 0, 1, 1]  # no torsion has a barrier yet
        for index, x in enumerate(positions):
            heated = usual._replace(beta=usual.beta / _HEAT[index % len(_HEAT)])
            length = len(x) * (300 if number else 5 + index % 8 * 5)
            rng, tally = stream(key, index), np.zeros((2, 4))
            moves.metropolis(heated, weights, guide, x, sizes, length, rng, tally)
        return positions

    return sample


class FittedGuide:
    """A force field on its way to the engine's energies, at a temperature."""

    def __init__(self, job: Job, temperature: float) -> None:
        assert isinstance(job.guide, ForceField)
        self._settings, self._model = job.guide, job.guide.model(job.system)
        self._tolerances = 0.3 * temperature, 2.5 * temperature
        self._parameters, self._parts = self._model.parameters, list[Points]()
        self.results: dict[str, Value] = {}  # on the latest points that were held out of the fit

    @property
    def potential(self) -> Potential:
        return self._model.potential(self._parameters)

    def train(self, run: Run, sampler: Sampler) -> None:
        def farmed(count: int, number: int) -> Points:
            positions = run.once(
                f"geometries for training {number + 1}",
                lambda: sampler(self.potential, count, number),
            )
            results = run.evaluate(positions, may_fail=True)
            if 2 * len(results.errors) > count:
                raise RunError(f"most training points failed: {min(results.errors.values())}")
            return Points(positions, results.energies, results.gradients)

        ends = np.round(np.cumsum([0, *_ROUNDS]) * self._settings.training_points)
        for number, count in enumerate(np.diff(ends).astype(int).tolist()):
            name = f"training {number + 1} of {len(_ROUNDS)}"
            points = run.once(name, lambda: tuple(farmed(count, number)))  # noqa: B023
            self.refine(run, Points(*points))

    def refine(self, run: Run, points: Points) -> None:
        self._parts.append(points)
        training = Points.concatenated([part.part(held_out=False) for part in self._parts])
        self._parameters = run.once(
            f"fit {len(self._parts)}",
            lambda: fit(self._model, self._parameters, training, self._tolerances),
        )
        dataclasses.replace(self._model, parameters=self._parameters).save(run.folder / GUIDE_FILE)
        with_gradients = [part for part in self._parts if np.isfinite(part.gradients).any()]
        for part in (*with_gradients[-1:], points):
            self._measure(part.part(held_out=True))

    def _measure(self, points: Points) -> None:
        if not len(points.energies):
            return
        energies, gradients = predict(self.potential, points.positions)
        error = np.sqrt(np.mean((energies - points.energies) ** 2)) / units.KCAL_PER_MOL
        self.results["guide_rms_energy"] = Value(error, None, "kcal/mol")
        if np.isfinite(error := np.sqrt(np.mean((gradients - points.gradients) ** 2))):
            error *= units.ANGSTROM / units.KCAL_PER_MOL
            self.results["guide_rms_gradient"] = Value(error, None, "kcal/mol/angstrom")
