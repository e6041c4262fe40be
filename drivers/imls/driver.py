"""The `imls` driver: seed points, then batches that each fit chooses, then a test."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from drivers.common.guides.loop import label
from drivers.common.interpolation.settings import ImlsSettings
from drivers.imls import analysis, figures
from drivers.imls.description import describe
from drivers.imls.growth import Growth, zeroth_order
from farm.basics.advice import explained
from farm.basics.errors import InputError
from farm.basics.files import plain
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.engines.imls import file
from farm.engines.imls.surface import ImlsSurface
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

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        return {"gradients": job.has_gradient}

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if job.natural or len(job.system.symbols) < 2:
            raise InputError("imls: a surface is for a molecule of two atoms or more")
        if job.guide and job.guide.needs_fit:
            raise InputError("guide.file: a zeroth-order surface must have been fitted already")
        self._with_gradients = bool(self.settings.gradients)
        self._growth = Growth(job, self.settings)
        self._found = Analysis()

    def plan(self) -> list[Stage]:
        settings = self.settings
        rounds = 1
        spent = len(self._growth.seeds)
        while spent < settings.points:
            rounds += 1
            spent += self._growth.batch_after(spent)
        grown = Stage("growth", 1, round(settings.points / rounds), rounds, self._with_gradients)
        return [grown, Stage("test", 1, settings.test_points, 1)]

    def run(self, run: Run) -> None:
        growth = self._growth
        guide = zeroth_order(run)
        batches: list[Points] = []
        for candidates in growth.rounds(run):
            batches.append(label(run, run.engine, candidates, self._with_gradients, batches))
            if growth.add(run, batches[-1]):
                break
        surface = growth.final_fit(run)
        self._save(run, surface, {})
        name = f"{self.settings.test_points} test points after {growth.spent}"
        tests = Points(*run.once(name, partial(growth.test_points, run, surface)))
        self._found = found = analysis.analyse(surface, guide, tests, growth.floor)
        if len(tests.energies) > 1:
            scan = partial(analysis.scans, surface, guide, tests)
            found.data["scans"] = run.once(f"scans on {name}", scan)
        found.warnings += self._warnings()
        self._save(run, surface, {key: value._asdict() for key, value in found.results.items()})

    def _warnings(self) -> Iterator[str]:
        growth = self._growth
        if self.settings.target_error and not growth.is_on_target:
            yield explained("growth-ended", "The surface has not met target_error. Raise points.")
        if growth.failed:
            yield explained(
                "engine-failed",
                f"The engine failed on {growth.failed} points, so the surface is uncertain "
                "around them. run.log has the geometries.",
            )
        if growth.spent < self.settings.points and not growth.is_on_target:
            yield explained(
                "growth-ended",
                f"The growth ended after {growth.spent} points, since no candidate was far "
                "enough from the others. Lower min_distance.",
            )

    def _save(self, run: Run, surface: ImlsSurface, errors: dict[str, Any]) -> None:
        job = self.job
        guide_file = getattr(self.job.guide, "file", None)
        about = {
            "symbols": job.system.symbols,
            "state": job.system.state,
            "geometry": job.system.positions,
            "engine": job.tables["engine"],
            "guide": job.tables.get("guide"),
            "guide_folder": os.path.relpath(job.context.folder.resolve(), run.folder.resolve()),
            "settings": job.tables["imls"] | {"gradients": self._with_gradients},
            "results": errors,
        }
        content = guide_file.read_bytes() if guide_file else b""
        points = self._growth.points
        file.save(
            run.folder / file.FILE,
            file.SurfaceFile(surface, points.energies, points.gradients, plain(about), content),
        )

    def analyse(self) -> Analysis:
        points, errors = np.reshape(self._growth.history, (-1, 2)).T
        found = self._found if self._found.results else Analysis()
        found.data["growth"] = {"points": points, "error": errors}
        if self._growth.history and not found.results:
            found.results["error_on_last_batch"] = Value(errors[-1], None, "kcal/mol")
        return found
