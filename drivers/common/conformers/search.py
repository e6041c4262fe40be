"""The search for conformers on the engine itself.

From each low minimum, every bond is turned, every ring puckered and every pyramid inverted, one at
a time. Those geometries are relaxed side by side, and the new minima are treated alike in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.internals import Relaxation
from drivers.common.conformers.symmetry import Symmetry
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.chemistry.system import System
from farm.chemistry.topology import Topology
from farm.chemistry.units import KCAL_PER_MOL
from farm.runs.results import Stage
from farm.scheduling.surfaces import Surface

MAX_CONFORMERS = 300
_MAX_ROTORS = 8
_MAX_FORCE = 1.5e-4  # hartree/bohr
_MOST_STEPS, _USUAL_STEPS = 80, 12
_SHAKE = 0.06  # bohr, so that no start keeps to a symmetric saddle point
_STEPPING_STONE = 7 * KCAL_PER_MOL  # a minimum this high may lead to low ones, as a twist-boat does
_TRIED, _ARRIVED = np.radians([35, 12])  # so near an earlier start, or a known minimum
_OVERLAP = 0.7  # of a bond's length: atoms that are no further apart than this have collided


class Minimum(NamedTuple):
    positions: Floats
    energy: float


class Found(NamedTuple):
    """What a search has done, so that one for a higher temperature can go on from there."""

    minima: list[Minimum]  # in the order in which they were found
    expanded: list[int]  # those whose neighbours were tried
    starts: list[Floats]
    evaluations: int
    lost: int  # the starts that led to no minimum


class TooManyConformers(RunError):
    pass


def check_size(flexibility: Flexibility, table: str) -> None:
    """Refuse a molecule that has too many conformers to search through."""
    if (rotors := len(flexibility.rotors)) > _MAX_ROTORS:
        raise InputError(
            f"{table}.conformers: the molecule has {rotors} bonds that turn, and conformers are "
            f'sought for up to {_MAX_ROTORS}; write conformers = "given" in [{table}] for this '
            "geometry's conformer alone"
        )
    Symmetry(flexibility)  # which refuses too many exchanges


def search_stage(flexibility: Flexibility) -> Stage:
    """A rough count, since symmetry and high energies spare most of a large molecule's starts."""
    starts = len([*flexibility.neighbours_of(flexibility.system.positions)])
    return Stage("conformers (a guess)", 1, max(1, starts), _USUAL_STEPS * max(1, starts // 2))


def begin(surface: Surface, system: System) -> Found:
    """With the minimum that is nearest to the system's geometry."""
    search = _Relaxing(surface, Topology(system), np.inf)
    (minimum,) = search.relaxed([system.positions], lambda x: False)
    if minimum is None:
        raise RunError(
            "no minimum was found from the starting geometry, so its conformers cannot be. Start "
            'nearer to one, or write conformers = "given"'
        )
    return Found([minimum], [], [], search.evaluations, 0)


def search(
    surface: Surface, flexibility: Flexibility, before: Found, window: float, allowed: float
) -> Found:
    """Go on until all that lies within the `window` above the lowest minimum has been expanded.

    `allowed` is the evaluations in all.
    """
    symmetry = Symmetry(flexibility)
    minima = [*before.minima]
    expanded = [*before.expanded]
    starts = [*before.starts]
    relaxing = _Relaxing(surface, flexibility.topology, allowed - before.evaluations)
    lost = before.lost

    def is_near(x: Floats, others: list[Floats], within: float) -> bool:
        return any(symmetry.matches(x, other, within).any() for other in others)

    def is_known(x: Floats, within: float = _ARRIVED) -> bool:
        return is_near(x, [minimum.positions for minimum in minima], within)

    while True:
        ceiling = min(minimum.energy for minimum in minima) + max(window, _STEPPING_STONE)
        waiting = [
            index
            for index, minimum in enumerate(minima)
            if index not in expanded and minimum.energy < ceiling
        ]
        if not waiting:
            return Found(minima, expanded, starts, before.evaluations + relaxing.evaluations, lost)
        expanded += waiting
        first = len(starts)
        for index in waiting:
            for x in flexibility.neighbours_of(minima[index].positions):
                is_new = not is_known(x, _TRIED) and not is_near(x, starts, _TRIED)
                if is_new and not _has_collided(flexibility, x):
                    starts.append(x)
        for minimum in relaxing.relaxed(starts[first:], is_known):
            if minimum is None:
                lost += 1
            elif _is_same_molecule(flexibility, x := minimum.positions):
                minima += [] if is_known(x, 2 * _ARRIVED) else [minimum]
        if len(minima) > MAX_CONFORMERS:
            raise TooManyConformers(f"the molecule has over {MAX_CONFORMERS} conformers")


def _has_collided(flexibility: Flexibility, x: Floats) -> bool:
    distances = np.linalg.norm(x[:, None] - x, axis=2) + 1e3 * np.eye(len(x))
    return bool((distances < _OVERLAP * flexibility.topology.reach / 1.3).any())


def _is_same_molecule(flexibility: Flexibility, x: Floats) -> bool:
    """A tautomer or another stereoisomer is no conformer."""
    return flexibility.keeps_bonds(x) and bool(flexibility.keeps_configuration(x))


class _Relaxing:
    def __init__(self, surface: Surface, topology: Topology, allowed: float) -> None:
        self.evaluations = 0
        self._surface = surface
        self._topology = topology
        self._allowed = allowed

    def relaxed(
        self, starts: list[Floats], is_known: Callable[[Floats], bool]
    ) -> list[Minimum | None]:
        """Where each start ends, or None if it fails. One that nears a known minimum ends there."""
        shake = np.random.default_rng(0).normal(0, _SHAKE, self._topology.system.positions.shape)
        under_way = {at: Relaxation(self._topology, x + shake) for at, x in enumerate(starts)}
        ends: list[Minimum | None] = [None] * len(starts)
        for step in range(_MOST_STEPS):
            if not under_way:
                break
            self.evaluations += len(under_way)
            if self.evaluations > self._allowed:
                raise TooManyConformers("the search for conformers has run out of evaluations")
            points = self._surface.points(np.array([one.x for one in under_way.values()]))
            for at, x, energy, gradient in zip(list(under_way), *points, strict=True):
                # A noisy engine may never reach the usual threshold, so that is eased in the end.
                threshold = _MAX_FORCE * (1 if step < _MOST_STEPS // 2 else 5)
                if np.abs(gradient).max() < threshold or (step > 1 and is_known(x)):
                    ends[at] = Minimum(x, float(energy))
                if ends[at] or not np.isfinite(energy):
                    del under_way[at]
                else:
                    under_way[at].step(energy, gradient)
        return ends
