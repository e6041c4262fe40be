"""The exact quantum solutions of the model systems, by diagonalisation on a grid."""

import functools
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.engines.models import SeparableModel
from farm.runs.driver import Job

_POINTS = 301


class Exact(NamedTuple):
    """For each particle."""

    free_energies: Floats
    kinetic_energies: Floats


def solve(job: Job, masses: Floats, temperature: float) -> Exact | None:
    """None unless the job is on a model that can be solved, and has no wall."""
    if not isinstance(job.engine, SeparableModel) or getattr(job.settings, "wall", None):
        return None
    solved = [_solve(job.engine, float(mass), temperature) for mass in masses]
    return None if None in solved else Exact(*np.array(solved).T * job.system.positions.shape[1])


@functools.lru_cache(4096)
def _solve(model: SeparableModel, mass: float, temperature: float) -> tuple[float, float] | None:
    """One coordinate, in the basis of Colbert and Miller (1992). None if it is too classical."""
    # The grid reaches 30 kT, and far into the region that the ground state cannot enter.
    reach = np.geomspace(1e-6, 1e6, 2000)
    height = model.curve(reach)
    inside = (height < 30 * temperature) | (2 * mass * height * reach**2 < 2500)
    edge = reach[np.flatnonzero(inside)[-1]]
    x, spacing = np.linspace(-edge, edge, _POINTS, retstep=True)
    if (np.pi / spacing) ** 2 / (2 * mass) < 25 * temperature:
        return None
    apart = np.subtract.outer(np.arange(_POINTS), np.arange(_POINTS))
    kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3)
    kinetic /= 2 * mass * spacing**2
    levels, states = np.linalg.eigh(kinetic + np.diag(model.curve(x)))
    weights = np.exp((levels[0] - levels) / temperature)
    each = levels - model.curve(x) @ states**2
    free_energy = levels[0] - temperature * np.log(weights.sum())
    return float(free_energy), float(weights @ each / weights.sum())
