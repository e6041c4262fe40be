"""Hessians, by differences of gradients."""

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.chemistry.cell import translations
from farm.chemistry.system import System
from farm.runs.driver import Job
from farm.runs.results import Stage
from farm.scheduling.surfaces import Surface

DISPLACEMENT = 0.005  # bohr
_SYMMETRIC = 3e-3  # of the largest force constant: how far a check may miss, for an engine's noise


def _repeats(system: System, positions: Floats) -> tuple[Integers, Integers]:
    """Where a supercell's own translations take each atom, and the atoms that give all the rest."""
    images = np.arange(len(positions))[None]
    if system.cell is not None:
        images = translations(system.symbols, positions, system.cell)
    return images, np.unique(images.min(axis=0))


def hessian_stage(job: Job, name: str = "Hessian") -> Stage:
    x = job.system.positions
    images, atoms = _repeats(job.system, x)
    return Stage(name, 1, 2 * (x[atoms].size + (len(images) > 1)), 1)


def _along(surface: Surface, x: Floats, rows: Floats, step: float) -> Floats:
    """The Hessian times each of the rows, by central differences in one batch."""
    steps = step * rows.reshape(-1, *x.shape)
    gradients = surface.evaluate(x + np.concatenate([steps, -steps])).gradients
    forward, backward = gradients.reshape(2, len(rows), -1)
    return np.asarray(forward - backward) / (2 * step)


def hessian(
    surface: Surface, system: System, positions: Floats, displacement: float = DISPLACEMENT
) -> Floats:
    """Its gradients are one batch.

    In a supercell, only the atoms of one primitive cell are moved. One more pair of gradients, with
    all atoms moved, checks that the surface has that symmetry too.
    """
    images, atoms = _repeats(system, positions)
    count = len(positions)
    if len(images) > 1:
        trial = np.random.default_rng(0).uniform(-1, 1, positions.size)
        rows = np.eye(positions.size).reshape(count, 3, -1)[atoms].reshape(-1, positions.size)
        found = _along(surface, positions, np.vstack([rows, trial]), displacement)
        blocks = np.empty((count, count, 3, 3))
        for image in images:
            blocks[np.ix_(image[atoms], image)] = found[:-1].reshape(-1, 3, count, 3).swapaxes(1, 2)
        matrix = blocks.swapaxes(1, 2).reshape(positions.size, -1)
        if np.abs(trial @ matrix - found[-1]).max() < _SYMMETRIC * np.abs(matrix).max():
            return np.asarray(matrix + matrix.T) / 2
    matrix = _along(surface, positions, np.eye(positions.size), displacement)
    return np.asarray(matrix + matrix.T) / 2
