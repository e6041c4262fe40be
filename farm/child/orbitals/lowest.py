"""The search for an open shell's lowest SCF solution, for any program.

A radical can have several solutions that are all stable, as NO has. The search is a function of
the geometry alone: it never starts from the orbitals of an earlier one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from farm.child.orbitals.descent import Fock, descend, turned

_LOWER = 1e-5  # hartree: a solution this much lower is another state
_TRIES, _TRIES_IN_DOUBT = 2, 12  # fruitless starts in a row, after which the search ends
_FRONTIER = 3  # orbitals on each side of the gap
_NUDGE, _KICK = 0.1, 1.5  # radians
_ROUGH = 3e-5  # the orbital gradient at which solutions are compared
_PAIRING = 0.08  # hartree: two unpaired electrons whose levels are so far apart would rather pair


def _mixed(orbitals: Any, occupied: int, angle: float, rng: Any) -> Any:
    """With the highest occupied and the lowest empty orbitals mixed at random."""
    angles = np.zeros((orbitals.shape[1],) * 2)
    block = angles[occupied : occupied + _FRONTIER, max(0, occupied - _FRONTIER) : occupied]
    block[:] = rng.normal(0, angle, block.shape)
    return turned(orbitals, angles)


def is_plainly_excited(levels: Any, counts: tuple[int, int]) -> bool:
    """Whether a triplet with these orbital energies of the first spin is an excited closed shell.

    Such a triplet is hard to converge, and a comparison with the singlet needs no search for it.
    """
    lower, upper = np.sort(levels)[counts[0] - 2 : counts[0]]
    return bool(upper - lower > _PAIRING)


def lowest_solution(
    fock: Fock, first: list[Any], counts: tuple[int, int], tolerance: float
) -> list[Any]:
    """The lowest orbitals that are found from those of a plain SCF, which need not have converged.

    A nudge tests their stability, since an instability leads downhill. Hard kicks then look for
    other minima, and for longer if anything lower has turned up. `counts` has the electrons of
    each spin, and `tolerance` is for the final orbital gradient.
    """
    rng = np.random.default_rng(0)

    def from_near(orbitals: list[Any], angle: float) -> tuple[float, list[Any]]:
        start = [_mixed(of_spin, count, angle, rng) for of_spin, count in zip(orbitals, counts)]
        return descend(fock, start, counts, _ROUGH)

    lowest, best = from_near(first, _NUDGE)
    left = _TRIES if abs(lowest - fock(first)[0]) < _LOWER else _TRIES_IN_DOUBT
    while left:
        energy, orbitals = from_near(best, _KICK)
        left -= 1
        if energy < lowest - _LOWER:
            lowest = energy
            best = orbitals
            left = _TRIES_IN_DOUBT
    return descend(fock, best, counts, tolerance)[1]
