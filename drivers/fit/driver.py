"""The `fit` driver: a few fits to more and more of the data, which make a learning curve."""

import functools
from typing import Any

import numpy as np

from drivers.fit import data, figures
from drivers.fit.description import describe
from drivers.fit.settings import FitSettings
from farm.basics.advice import explained
from farm.basics.digests import short_digest
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, EV
from farm.engines.learned import fitting
from farm.engines.learned.surface import FILE, Surface, described
from farm.kernels.potential import predict
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Value

_MEV = EV / 1000
_SHARES = (27, 9, 3)  # the learning curve's smaller fits have one point in so many
_PLOTTED = 20_000  # force components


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
            training.where(np.s_[::share])
            for share in _SHARES
            if len(training.energies) >= 5 * share
        ] + [training]

    def _equations(self, points: Points) -> int:
        with_gradients = int(points.has_gradient.sum())
        return fitting.equations(len(self.job.system.symbols), len(points.energies), with_gradients)

    def _terms(self, points: Points) -> int:
        vibrations = fitting.equations(len(self.job.system.symbols), 0, 1)
        usual = min(7000, 400 * (vibrations + 1), 2200 + self._equations(points) // 4)
        is_last = points is self._data.training
        return (
            (self.settings.terms or usual) if is_last else min(self.settings.terms or usual, usual)
        )

    def guide_work(self) -> GuideWork:
        costs = [fitting.fit_cost(self._equations(own), self._terms(own)) for own in self._subsets]
        return GuideWork(0, 1, None, sum(own[0] for own in costs), costs[-1][1])

    def run(self, run: Run) -> None:
        system, curve = self.job.system, []
        about = described(system)
        for path, points in self._data.files:
            if path.is_file() and path.suffix.lower() not in (".h5", ".hdf5"):
                data.check_forces(path, points, system)

        def fitted(points: Points) -> dict[str, Any]:
            terms, cutoff = self._terms(points), self.settings.cutoff
            return fitting.fit(points, about, terms, cutoff, pause=run.pause).content()

        for points in self._subsets:
            # By content too, since a cache may have grown since a run was stopped.
            name = f"fitting {len(points.energies):,} points ({short_digest(*points)})"
            surface = Surface.of(run.once(name, functools.partial(fitted, points)))
            analysis = self._tested(surface)
            curve.append(
                {"points": len(points.energies)} | {k: v.value for k, v in analysis.results.items()}
            )
        surface.save(run.folder / FILE)
        analysis.data["learning"] = {key: [own[key] for own in curve] for key in curve[-1]}
        analysis.results |= {
            "points": Value(len(points.energies)),
            "test_points": Value(len(self._data.test.energies)),
            "terms": Value(len(surface.weights)),
        }
        analysis.warnings += data.stray_warnings(surface, self._data.files)
        analysis.warnings += self._data.warnings + data.unit_warnings(surface, system)
        self._analysis = analysis

    def _tested(self, surface: Surface) -> Analysis:
        test, analysis = self._data.test, Analysis()
        energies, gradients = predict(surface.potential(), test.positions)
        lowest, known = test.energies.min(), test.has_gradient
        pairs = {"energy": (np.array([test.energies, energies])[..., None] - lowest) / _MEV}
        if known.any():
            forces = -np.array([test.gradients[known], gradients[known]]) * ANGSTROM / _MEV
            pairs["force"] = forces.reshape(2, known.sum(), -1)
        for name, (given, found) in pairs.items():
            unit = "meV" if name == "energy" else "meV/angstrom"
            sizes, squares = (np.mean(np.abs(found - given) ** power, axis=1) for power in (1, 2))
            root, rms = np.sqrt(max(1, len(sizes) - 1)), np.sqrt(squares.mean())
            analysis.results[f"{name}_mae"] = Value(sizes.mean(), sizes.std() / root, unit)
            analysis.results[f"{name}_rmse"] = Value(rms, squares.std() / root / (2 * rms), unit)
            analysis.data[name] = {
                "given": given.ravel()[:_PLOTTED],
                "fitted": found.ravel()[:_PLOTTED],
            }
        analysis.data["energy"]["uncertainty"] = (
            surface.uncertainties(test.positions[:_PLOTTED]) / _MEV
        )
        if count := int(surface.extrapolates(test.positions).sum()):
            analysis.warnings.append(
                explained(
                    "extrapolation",
                    f"The surface extrapolates on {count:,} of the {len(energies):,} test points. "
                    "It rises there as a wall, which counts in the errors.",
                )
            )
        return analysis

    def analyse(self) -> Analysis:
        return self._analysis
