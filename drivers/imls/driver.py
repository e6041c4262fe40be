"""The `imls` driver: seed points, then batches that each fit chooses, then a test."""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from drivers.common.guides.earlier import read_points
from drivers.common.interpolation.choice import choose
from drivers.common.interpolation.fit import Fitter, quick
from drivers.common.interpolation.settings import ImlsSettings
from drivers.common.sampling.ensembles import Ensemble
from drivers.common.sampling.moves import Moves
from drivers.common.structure.coordinates import margin, wall_of
from drivers.imls import analysis, figures, growth
from drivers.imls.description import describe
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.basics.files import plain
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.chemistry.topology import Topology
from farm.chemistry.units import KCAL_PER_MOL
from farm.engines.imls import file
from farm.engines.imls.surface import Surface
from farm.kernels.potential import Potential
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, Stage, Value


class Imls(Driver[ImlsSettings]):
    settings_type = ImlsSettings
    describe = staticmethod(describe)
    extendable = ("points", "test_points")
    uses_guide = True
    citations = cite("guo2004")
    figures = staticmethod(figures.figures)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings, system = self.settings, job.system
        if job.natural or len(system.symbols) < 2:
            raise InputError("imls: a surface is for a molecule of two atoms or more")
        if job.guide and job.guide.needs_fit:
            raise InputError("guide.file: a zeroth-order surface must have been fitted already")
        self._fitter, self._limits = Fitter(job, settings), wall_of(job, settings.limits, "limits")
        self._moves = Moves.of(Topology(system, free_ions=False), 0.0, self._limits)
        try:
            self._known = [read_points(path, system) for path in settings.data]
        except InputError as error:
            raise InputError(f"imls.data: {error}") from None
        self._seeds = growth.seed_points(job, settings, self._limits)
        needed = max(self._fitter.fewest, len(self._seeds))
        if settings.points + sum(len(part.energies) for part in self._known) < needed:
            raise InputError(f"imls.points: this molecule and basis need at least {needed}")
        self._points = Points(
            *(
                np.empty((0, *shape))
                for shape in (system.positions.shape, (), system.positions.shape)
            )
        )
        self._spent, self._history = 0, list[tuple[int, float]]()
        self._failed, self._found, self._takes_remote = 0, Analysis(), True

    def _batch(self, spent: int) -> int:
        return self.settings.batch or max(16, spent // 8)

    def plan(self) -> list[Stage]:
        settings, rounds, spent = self.settings, 1, len(self._seeds)
        while spent < settings.points:
            rounds, spent = rounds + 1, spent + self._batch(spent)
        grown = Stage("growth", 1, round(settings.points / rounds), rounds, settings.gradients)
        return [grown, Stage("test", 1, settings.test_points, 1)]

    @property
    def _floor(self) -> float:
        return float(self._points.energies.min())

    def run(self, run: Run) -> None:
        settings = self.settings
        self._takes_remote = run.follows("taking remote points")
        if self._known:
            self._add(Points(*run.once("earlier data", lambda: tuple(self._checked(run)))), False)
        if len(self._points.energies) < len(self._seeds):
            self._farm(run, "seed points", lambda: self._seeds[: settings.points])
        self._need(len(self._seeds) // 2)
        is_on_target = self._grow(run)
        self._need(self._fitter.fewest)
        surface = self._fitter.fit(self._points, run.guide)
        self._save(run, surface, {})
        name = f"{settings.test_points} test points after {self._spent}"
        tests = Points(*run.once(name, lambda: tuple(self._tests(run, surface))))
        self._found = analysis.analyse(surface, run.guide, tests, self._floor)
        if len(tests.energies) > 1:
            self._found.data["scans"] = run.once(
                f"scans on {name}", lambda: analysis.scans(surface, run.guide, tests)
            )
        self._save(
            run, surface, {key: value._asdict() for key, value in self._found.results.items()}
        )
        if settings.target_error and not is_on_target:
            self._found.warnings.append(
                explained("growth-ended", "The surface has not met target_error. Raise points.")
            )
        if self._failed:
            self._found.warnings.append(
                explained(
                    "engine-failed",
                    f"The engine failed on {self._failed} points, so the surface is uncertain "
                    "around them. run.log has the geometries.",
                )
            )
        if self._spent < settings.points and not is_on_target:
            self._found.warnings.append(
                explained(
                    "growth-ended",
                    f"The growth ended after {self._spent} points, since no candidate was far "
                    "enough from the others. Lower min_distance.",
                )
            )

    def _need(self, count: int) -> None:
        if (usable := len(self._points.energies)) < count:
            raise RunError(
                f"only {usable} points are usable: the others failed, or lie far above max_energy"
            )

    def _checked(self, run: Run) -> Points:
        """One of each source's points is computed again, to see that they share the engine."""
        for path, part in zip(self.settings.data, self._known, strict=True):
            lowest = part.where([part.energies.argmin()])
            offset = (
                run.evaluate(lowest.positions, gradients=False).energies[0] - lowest.energies[0]
            )
            if abs(offset) > 0.02 * KCAL_PER_MOL:
                raise RunError(
                    f"imls.data: {path} is not from this engine: its lowest energy is off by "
                    f"{offset:.3g} hartree"
                )
        return Points.concatenated(self._known)

    def _add(self, points: Points, is_new: bool = True) -> None:
        if is_new:
            self._spent += len(points.energies)
        self._failed += int(np.isnan(points.energies).sum())
        every = Points.concatenated([self._points, points.where(np.isfinite(points.energies))])
        if not len(every.energies):
            raise RunError("the engine failed on every seed point; see run.log")
        self._points = self._fitter.usable(every)

    def _farm(self, run: Run, name: str, choose: Callable[[], Floats]) -> Points:
        def farmed() -> tuple[Floats, ...]:
            positions, wanted = run.once(f"geometries for {name}", choose), self.settings.gradients
            results = run.evaluate(positions, gradients=wanted, may_fail=True)
            return positions, results.energies, results.gradients if wanted else positions * np.nan

        self._add(points := Points(*run.once(name, farmed)))
        return points

    def _grow(self, run: Run) -> bool:
        """Whether it ended by meeting the target."""
        settings = self.settings
        while (count := min(self._batch(self._spent), settings.points - self._spent)) > 0:
            known, name = self._points, f"points {self._spent + 1} to {self._spent + count}"
            surface = functools.cache(lambda known=known: self._fitter.fit(known, run.guide, False))
            new = self._farm(run, name, lambda: self._choose(run, surface(), count))  # noqa: B023
            if not len(new.energies):
                break

            def error() -> float:
                errors = analysis.errors_of(surface().potential(run.guide), new)[0]  # noqa: B023
                return analysis.rms(errors)[0]

            self._history.append((len(known.energies), run.once(f"the error on {name}", error)))
            recent = [own * KCAL_PER_MOL for _, own in self._history[-2:]]
            if len(recent) == 2 and all(own < (settings.target_error or 0) for own in recent):
                return True
        return False

    def _ensemble(self, energy: float) -> Ensemble:
        return Ensemble(self._moves, self.job.system.masses, self._floor + energy)

    def _choose(self, run: Run, surface: Surface, count: int) -> Floats:
        settings, points, rng = self.settings, self._points, self.job.rng(2, self._spent)
        is_inside = [margin(self._limits, x) > 0 for x in points.positions]
        starts = points.positions[(points.energies < self._floor + settings.max_energy) & is_inside]
        # Most chains start where the data are sparse, since that is where the surface must grow.
        odds = surface.samples.tree.query(self._fitter.space.measure(starts)[0], [4])[0][:, 0] ** 3
        pool = max(600, 12 * self._batch(self._spent))
        potential = quick(surface).potential(run.guide, True)
        ensemble = self._ensemble(settings.max_energy)
        candidates = growth.microcanonical(
            run,
            self.job,
            f"candidates after {self._spent} points",
            potential,
            ensemble,
            rng.choice(starts, analysis.CHAINS, p=odds / odds.sum()),
            pool,
            (60, 5),
        )
        if not len(candidates):
            return candidates
        return choose(surface, rng.permutation(candidates), count, settings, self._takes_remote)

    def _tests(self, run: Run, surface: Surface) -> Points:
        """Sampled on the fit, as in the paper, so that they find its false valleys too."""
        settings, points = self.settings, self._points
        ensemble = self._ensemble(settings.test_energy or 0.9 * settings.max_energy)
        starts = np.array([self.job.system.positions] * min(analysis.CHAINS, settings.test_points))
        positions = points.positions[:0]
        if settings.test_points:
            burn = 400 * len(ensemble.masses)
            potential: Potential = surface.potential(run.guide)
            positions = growth.microcanonical(
                run,
                self.job,
                f"{settings.test_points} tests after {self._spent} points",
                potential,
                ensemble,
                starts,
                settings.test_points,
                (burn, 12),
            )
        results = run.evaluate(positions, may_fail=True)
        return Points(positions, results.energies, results.gradients)

    def _save(self, run: Run, surface: Surface, errors: dict[str, Any]) -> None:
        job, guide_file = self.job, getattr(self.job.guide, "file", None)
        about = {
            "symbols": job.system.symbols,
            "state": job.system.state,
            "geometry": job.system.positions,
            "engine": job.tables["engine"],
            "guide": job.tables.get("guide"),
            "guide_folder": os.path.relpath(job.context.folder.resolve(), run.folder.resolve()),
            "settings": job.tables["imls"],
            "results": errors,
        }
        content = guide_file.read_bytes() if guide_file else b""
        points = self._points
        file.save(
            run.folder / file.FILE,
            file.Saved(surface, points.energies, points.gradients, plain(about), content),
        )

    def analyse(self) -> Analysis:
        points, errors = np.reshape(self._history, (-1, 2)).T
        found = self._found if self._found.results else Analysis()
        found.data["growth"] = {"points": points, "error": errors}
        if self._history and not found.results:
            found.results["error_on_last_batch"] = Value(errors[-1], None, "kcal/mol")
        return found
