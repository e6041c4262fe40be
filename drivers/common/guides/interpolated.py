"""An IMLS surface as a guide that grows, with the settings of the job that made it."""

import numpy as np

from drivers.common.guides.active import SAMPLING, ActiveLearner
from drivers.common.interpolation.choice import choose
from drivers.common.interpolation.fit import Fitter
from drivers.common.interpolation.settings import ImlsSettings
from farm.basics.arrays import Floats
from farm.chemistry.points import Points
from farm.engines.imls import file
from farm.engines.imls.engine import ImlsEngine
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import GuideWork


class ImlsLearner(ActiveLearner):
    def __init__(self, job: Job, settings: ImlsEngine) -> None:
        assert settings.start is not None
        self._saved = saved = settings.saved
        super().__init__(job, settings, [settings.start], len(saved.energies))
        table = saved.about["settings"] | {"adaptive": True, "data": []}
        self._settings = ImlsSettings.parse("guide.start", table, job.context)
        self._fitter = Fitter(job, self._settings, saved.surface.samples.space)
        self._fits = {1: saved}  # the latest, by its number of batches

    def _fitted(self) -> file.SurfaceFile:
        if (count := len(self._parts)) not in self._fits:
            points = self._fitter.usable(Points.concatenated(self._parts))
            about = {**self._saved.about, "results": {}}
            surface = self._fitter.fit(points, None)
            self._fits = {
                count: file.SurfaceFile(surface, points.energies, points.gradients, about, b"")
            }
        return self._fits[count]

    def _potential(self, run: Run) -> Potential:
        return self._fitted().surface.potential()

    def _least_certain(self, run: Run, frames: Floats, count: int) -> Floats:
        return choose(self._fitted().surface, frames, count, self._settings)

    def freeze(self, run: Run) -> Potential:
        file.save(run.folder / file.FILE, self._fitted())
        return self._potential(run)

    def with_half_the_points(self, run: Run) -> Potential:
        points = self._fitter.usable(Points.concatenated(self._parts))
        return self._fitter.fit(points.where(np.s_[::2]), None).potential()

    def work(self, evaluations: int, walkers: int) -> GuideWork:
        evaluations += SAMPLING * sum(map(bool, self.batches))
        return GuideWork(evaluations, walkers, self._saved.surface.potential())
