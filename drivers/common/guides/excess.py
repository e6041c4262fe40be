"""The engine less the guide on the beads of a path, by way of any ladder's levels."""

from collections.abc import Generator

import numpy as np

from drivers.common.structure.vibrations import internal_motions
from farm.basics.arrays import Floats
from farm.runs.driver import Job
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import Surface

_STEP = 0.01  # bohr


class EngineLessGuide:
    """Over the paths, its mean is exact.

    Every so manyth path gets what the fit of a difference misses, times that stride.
    """

    def __init__(
        self, job: Job, on_teacher: Surface, differences: list[Surface], strides: list[int]
    ) -> None:
        self.strides = strides
        self.stride = strides[-1] if strides else 1  # that of the engine
        self.share = 2 / self.stride if strides else 1  # its evaluations, for each geometry
        self._job = job
        self._on_teacher = on_teacher
        self._steps = list(zip(differences, strides, strict=True))
        self._levels = [*range(len(strides)), None]

    def requests(
        self, geometries: Floats, path: int, gradients: bool
    ) -> Generator[Request, Results, Results]:
        request = Request(geometries, gradients, may_fail=True, level=self._levels[0])
        excess = self._on_teacher.completed(request, (yield request))
        for place, (fit, stride) in enumerate(self._steps):
            if excess.errors or path % stride != stride // 2:
                continue
            x = geometries
            if gradients:
                directions, freedom = self._directions(geometries, path)
                x = np.concatenate([x + _STEP * directions, x - _STEP * directions])
            lower = yield Request(x, False, may_fail=True, level=self._levels[place])
            upper = yield Request(x, False, may_fail=True, level=self._levels[place + 1])
            excess.errors |= lower.errors | upper.errors
            fitted = fit.answer(Request(x, False)).energies
            missed = stride * (upper.energies - lower.energies - fitted).reshape(
                -1, len(geometries)
            )
            excess.energies += missed.mean(axis=0)
            if gradients:
                slopes = freedom * (missed[0] - missed[1]) / (2 * _STEP)
                excess.gradients += slopes[:, None, None] * directions
        return excess

    def _directions(self, geometries: Floats, path: int) -> tuple[Floats, Floats]:
        """A random internal motion u of each geometry, and the number n of those motions.

        The mean of n (u . g) u is the gradient g. Geometries that are alike get like directions.
        """
        system = self._job.system
        random = self._job.rng(6, path).standard_normal(system.positions.size)
        ones = np.ones(len(system.symbols))
        bases = [internal_motions(x, ones, True, system.cell is not None) for x in geometries]
        vectors = np.array([basis @ (random @ basis) for basis in bases])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return vectors.reshape(geometries.shape), np.array([basis.shape[1] for basis in bases])
