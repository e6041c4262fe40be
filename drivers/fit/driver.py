"""The `fit` driver: a few fits to more and more of the data, which make a learning curve."""

from typing import Any

import numpy as np

from drivers.common.guides.earlier import is_a_file_of_frames
from drivers.fit import checks, data, figures
from drivers.fit.collection import Collection
from drivers.fit.description import describe
from drivers.fit.settings import FitSettings
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.digests import short_digest
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.points import by_composition, energies_of
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, EV
from farm.engines.learned import fitting
from farm.engines.learned.problem import equations, equations_in
from farm.engines.learned.surface import FILE, LearnedSurface, elements_of
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Value

_MEV = EV / 1000
_SEARCH = fitting.MOST_ACCURATE
_SHARES = (27, 9, 3)  # the learning curve's smaller fits have one point in so many
_PLOTTED = 20_000  # force components


def _add_errors(analysis: Analysis, name: str, unit: str, points: list[Floats]) -> None:
    """Each point has a row of the numbers that were given, and one of those that were found."""
    sizes, squares = (
        np.array([np.mean(np.abs(found - given) ** power) for given, found in points])
        for power in (1, 2)
    )
    weights = [array.shape[1] for array in points]
    root = np.sqrt(max(1, len(points) - 1))
    mean = np.average(sizes, weights=weights)
    rms = np.sqrt(np.average(squares, weights=weights))
    analysis.results[f"{name}_mae"] = Value(mean, sizes.std() / root, unit)
    analysis.results[f"{name}_rmse"] = Value(rms, squares.std() / root / (2 * rms), unit)
    given, found = np.hstack(points)[:, :_PLOTTED]
    analysis.data[name] = {"given": given, "fitted": found}


class Fit(Driver[FitSettings]):
    settings_type = FitSettings
    describe = staticmethod(describe)
    extendable = ("points",)
    uses_engine = False
    for_cells = True
    citations = cite("drautz2019", "kovacs2021")
    figures = staticmethod(figures.figures)

    @classmethod
    def system_of(cls, settings: FitSettings, notes: list[str]) -> System:
        return data.system_of(settings, notes)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if job.natural or job.coordinates:
            raise InputError("fit: it is for real atoms, and uses no units or [coordinates]")
        self._data = data.read_data(self.settings, job.system, job.rng())
        self._analysis = Analysis()
        training = self._data.training
        self._subsets = [
            training.where(np.s_[::share]) for share in _SHARES if training.size >= 5 * share
        ] + [training]

    def _terms(self, points: Collection) -> int:
        training = self._data.training
        systems = {dataset.composition for dataset in training.datasets}
        vibrations = sum(equations(len(system), 0, 1) for system in systems)
        usual = min(7000, 400 * (vibrations + 1), 2200 + equations_in(points.datasets) // 4)
        wanted = self.settings.terms or usual
        return wanted if points is training else min(wanted, usual)

    def guide_work(self) -> GuideWork:
        costs = [
            fitting.fit_cost(equations_in(subset.datasets), self._terms(subset), _SEARCH)
            for subset in self._subsets
        ]
        return GuideWork(0, 1, None, sum(cost[0] for cost in costs), costs[-1][1])

    def _about(self) -> dict[str, Any]:
        """The smaller fits know every element too, since they are tested on all."""
        datasets = self._data.training.datasets
        elements = elements_of(datasets)
        about: dict[str, Any] = {"elements": elements} if len(datasets) > 1 else {}
        lone_atoms = {
            key: energy for key, energy in self._data.lone_atoms.items() if key in elements
        }
        return about | ({"lone_atoms": lone_atoms} if lone_atoms else {})

    def run(self, run: Run) -> None:
        for path, points in self._data.files:
            if is_a_file_of_frames(path):
                checks.check_forces(path, points)

        curve = []
        for points in self._subsets:
            surface = self._fitted(run, points)
            analysis = self._tested(surface)
            curve.append(
                {"points": points.size} | {k: v.value for k, v in analysis.results.items()}
            )
        surface.save(run.folder / FILE)
        analysis.data["learning"] = {key: [point[key] for point in curve] for key in curve[-1]}
        analysis.results |= {
            "points": Value(points.size),
            "test_points": Value(self._data.test.size),
            "terms": Value(len(surface.weights)),
        }
        if (compositions := len(by_composition(points.datasets))) > 1:
            analysis.results["compositions"] = Value(compositions)
        analysis.warnings += checks.stray_warnings(surface, self._data.files)
        analysis.warnings += self._data.warnings + checks.unit_warnings(surface)
        self._analysis = analysis

    def _fitted(self, run: Run, points: Collection) -> LearnedSurface:
        def content() -> dict[str, Any]:
            terms = self._terms(points)
            cutoff = self.settings.cutoff
            fit = fitting.fit_datasets(
                points.datasets, self._about(), terms, cutoff, pause=run.pause, search=_SEARCH
            )
            return fit.content()

        # It is named by its content too, since a cache may have grown since a run was stopped.
        digest = short_digest(*(array for dataset in points.datasets for array in dataset.points))
        return LearnedSurface.of(run.once(f"fitting {points.size:,} points ({digest})", content))

    def _tested(self, surface: LearnedSurface) -> Analysis:
        test = self._data.test.datasets
        analysis = Analysis()
        predicted = surface.predicted(test)
        energies = np.array([energies_of(test), energies_of(predicted)]) / _MEV
        for alike in by_composition(test):
            energies[:, alike] -= energies[0, alike].min()
        forces = [
            -np.array([x, y]).reshape(2, -1) * ANGSTROM / _MEV
            for given, found in zip(test, predicted, strict=True)
            for x, y in zip(given.points.gradients, found.points.gradients, strict=True)
            if np.isfinite(x).all()
        ]
        _add_errors(analysis, "energy", "meV", list(energies.T[..., None]))
        if forces:
            _add_errors(analysis, "force", "meV/angstrom", forces)
        uncertainties = [
            surface.uncertainties(dataset.points.positions, dataset) for dataset in test
        ]
        analysis.data["energy"]["uncertainty"] = np.concatenate(uncertainties)[:_PLOTTED] / _MEV
        if count := sum(
            surface.extrapolates(dataset.points.positions, dataset).sum() for dataset in test
        ):
            analysis.warnings.append(
                explained(
                    "extrapolation",
                    f"The surface extrapolates on {count:,} of the {self._data.test.size:,} test "
                    "points. It rises there as a wall, which counts in the errors.",
                )
            )
        return analysis

    def analyse(self) -> Analysis:
        return self._analysis
