"""The minimum and the Hessian of a level that gives energies alone, with a cheaper level's help.

The difference between two levels is small and smooth, so long steps along the n internal motions
give its slope from 2n + 1 energies, and its curvature from n (n - 1) more.
"""

import itertools
from typing import Any

import numpy as np

from drivers.common.structure import minimum
from drivers.common.structure.hessian import hessian
from drivers.common.structure.vibrations import internal_motions, moves_freely
from farm.basics.arrays import Floats
from farm.runs.driver import Job
from farm.runs.results import Stage
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import Orbitals, Surface

_STEP = 0.01  # bohr
_USUAL_STEPS = 4  # of an optimisation from the level below


def stages(job: Job, optimises: bool) -> list[Stage]:
    motions = max(1, job.system.positions.size - 6)
    count = (2 * motions + 1) * (_USUAL_STEPS if optimises else 1) + motions * (motions - 1)
    levels = [*range(1, len(job.ladder)), None] if job.ladder else []
    return [
        Stage(f"level {number} (a guess)", 1, count, 1, False, level)
        for number, level in enumerate(levels, start=2)
    ]


class _ByEnergies(Surface):
    """A difference between levels, whose gradient comes from its energies."""

    def __init__(self, job: Job, difference: Surface, is_free: bool) -> None:
        self._difference = difference
        self._is_free = is_free
        self._is_periodic = job.system.cell is not None

    def basis(self, x: Floats) -> Floats:
        return internal_motions(x, np.ones(len(x)), self._is_free, self._is_periodic)

    def _about(self, x: Floats, steps: Floats) -> tuple[float, Floats, Floats]:
        """The energy at `x`, and those ahead and behind by each row of `steps`."""
        moves = _STEP * np.vstack([np.zeros(x.size), steps, -steps]).reshape(-1, *x.shape)
        energies = self._difference.evaluate(x + moves, gradients=False).energies
        ahead, behind = energies[1:].reshape(2, -1)
        return float(energies[0]), ahead, behind

    def answer(self, request: Request, orbitals: Orbitals | None = None) -> Results:
        (x,) = request.positions
        basis = self.basis(x)
        energy, ahead, behind = self._about(x, basis.T)
        gradient = basis @ (ahead - behind) / (2 * _STEP)
        return Results(np.array([energy]), gradient.reshape(1, *x.shape))

    def curvature(self, x: Floats) -> Floats:
        """Along the motions of its `basis`."""
        motions = self.basis(x).T
        pairs = list(itertools.combinations(range(len(motions)), 2))
        energy, ahead, behind = self._about(
            x, np.vstack([motions, *(motions[i] + motions[j] for i, j in pairs)])
        )
        bends = (ahead + behind - 2 * energy) / _STEP**2
        matrix = np.diag(bends[: len(motions)])
        for (i, j), bend in zip(pairs, bends[len(motions) :], strict=True):
            matrix[i, j] = matrix[j, i] = (bend - bends[i] - bends[j]) / 2
        return matrix


def one_level_up(
    job: Job,
    cheapest: Surface,
    level: Surface,
    x: Floats,
    below: Floats,
    limits: tuple[float, int] | None,
) -> tuple[Floats, dict[str, Any]]:
    """Its minimum and its expansion, from the geometry and the Hessian of the level `below`.

    `limits` are the optimisation's force and steps. With none, the geometry stays.
    """
    difference = _ByEnergies(job, level - cheapest, moves_freely(job, below))
    if limits:
        x = minimum.optimise(cheapest + difference, job, x, *limits, curvature=below)
    centre = (cheapest + difference).evaluate(x[None])
    basis = difference.basis(x)
    internal = basis.T @ hessian(cheapest, job.system, x) @ basis + difference.curvature(x)
    found = minimum.Expansion(centre.energies[0], centre.gradients[0], basis @ internal @ basis.T)
    return x, found._asdict()
