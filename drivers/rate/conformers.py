"""The conformers of the reactant and of the saddle point that can matter to a rate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.common.conformers import search
from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.symmetry import SAME
from drivers.common.guides.learner import evenly
from drivers.rate import stationary
from drivers.rate.like_atoms import LikeMolecules
from drivers.rate.reaction import Reaction
from drivers.rate.stationary import StationaryPoint
from drivers.rate.windows import Umbrellas
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.topology import Atoms
from farm.chemistry.units import KCAL_PER_MOL
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import Orbitals, Surface

_WINDOW, _BY_VIBRATIONS = 5, 1 * KCAL_PER_MOL  # in kT, and what vibrations may lower a conformer by
_HOLD = 1.0  # hartree/bohr^2
_SAME_SADDLE = 0.6  # bohr, in each bond that changes
_FOR_VISITS = 200  # centroids
_OF_CONFORMERS = 0.3  # the share of their harmonic correction that is an error


class _HeldBonds(Surface):
    """Springs on the bonds that change, which make a minimum of a saddle point."""

    def __init__(self, bonds: Sequence[Atoms], x: Floats) -> None:
        self._incidence = np.zeros((len(bonds), len(x)))
        for row, bond in zip(self._incidence, bonds, strict=True):
            row[list(bond)] = 1, -1
        self._lengths = np.linalg.norm(self._incidence @ x, axis=-1)

    def stretches(self, x: Floats) -> Floats:
        return np.asarray(np.linalg.norm(self._incidence @ x, axis=-1) - self._lengths)

    def answer(self, request: Request, orbitals: Orbitals | None = None) -> Results:
        stretches = self.stretches(request.positions)
        pulls = _HOLD * stretches / (stretches + self._lengths)
        gradients = self._incidence.T @ (pulls[..., None] * (self._incidence @ request.positions))
        return Results(_HOLD / 2 * np.sum(stretches**2, axis=1), gradients)


def conformers_of(
    surface: Surface,
    reaction: Reaction,
    first: StationaryPoint,
    changing: Sequence[Atoms],
    temperature: float,
) -> tuple[list[StationaryPoint], int]:
    """The lowest first, and the searches that failed. A saddle point has `changing` bonds."""
    job = reaction.job
    flexibility = Flexibility(job.at(first.positions).system, changing)
    if not flexibility.may_have_conformers:
        return [first], 0
    held = _HeldBonds(changing, first.positions)
    window = _BY_VIBRATIONS + _WINDOW * temperature
    begun = search.Found([search.Minimum(first.positions, first.energy)], [], [], 0, 0)
    found = search.search(surface + held, flexibility, begun, window, math.inf)
    ceiling = min(energy for _, energy in found.minima) + window
    starts = [x for x, energy in found.minima[1:] if energy < ceiling]
    molecules = LikeMolecules(reaction, first.positions, changing)
    points = [first]
    lost = found.lost

    def is_known(x: Floats) -> bool:
        return any(molecules.distance(x, point.positions) < SAME for point in points)

    for x in starts:
        try:
            if is_known(x):
                continue
            if changing:
                point = stationary.saddle(surface, job, x)
            else:
                point = stationary.minimum(surface, job, stationary.relaxed(surface, job, x))
        except RunError:
            lost += 1
            continue
        is_same_reaction = np.all(np.abs(held.stretches(point.positions)) < _SAME_SADDLE)
        if is_same_reaction and not is_known(point.positions):
            points.append(point)
    return sorted(points, key=lambda point: point.energy), lost


class _Visits(NamedTuple):
    """The conformer that a ring has been in the most."""

    point: StationaryPoint
    share: float
    returns: int  # to the conformer that it began in


def _visits(molecules: LikeMolecules, frames: Floats, points: Sequence[StationaryPoint]) -> _Visits:
    """Each of a ring's successive centroids counts for the nearest point. It began at the first."""
    distances = [[molecules.distance(x, point.positions) for point in points] for x in frames]
    nearest = np.argmin(distances, axis=1)
    most = int(np.bincount(nearest).argmax())
    returns = np.sum((nearest[1:] == 0) & (nearest[:-1] != 0))
    return _Visits(points[most], float(np.mean(nearest == most)), int(returns))


def mixing(
    umbrellas: Umbrellas, paths: Floats, points: Sequence[StationaryPoint], is_saddle: bool
) -> tuple[Floats, Floats]:
    """For each isotopologue, ln Q of all conformers less that of those which a ring has sampled.

    The ring began at the first of the `points`. Also returns a row for each of two doubts.
    """
    harmonic = umbrellas.harmonic
    reaction = harmonic.reaction

    def beyond(point: StationaryPoint) -> Floats:
        temperature = umbrellas.temperature
        masses = reaction.masses.values()
        return np.array([harmonic.ln_mixing(point, one, temperature, is_saddle) for one in masses])

    first = points[0]
    seen = _Visits(first, 1.0, 0)
    if harmonic.is_free and np.ptp([point.energy for point in points]):
        molecules = LikeMolecules(
            reaction, first.positions, umbrellas.changing if is_saddle else []
        )
        others = [
            one for one in points if molecules.distance(one.positions, first.positions) > SAME
        ]
        seen = _visits(molecules, evenly(paths.mean(axis=1), _FOR_VISITS), [first, *others])
    logs = beyond(seen.point) + np.log(seen.share)
    # A ring that has left its first conformer, and has seldom returned, is not in equilibrium.
    unsettled = (beyond(first) - logs) / (2 + seen.returns)
    # Of a large factor, most is the conformer's energy, which harmonic theory has right. But the
    # rings may have averaged over a label's places already.
    in_doubt = _OF_CONFORMERS * np.clip(logs[0], -1, 1) + logs - logs[0]
    return logs, np.array([unsettled, in_doubt])
