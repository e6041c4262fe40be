"""Rigid moves for a system that reacts, whose molecules are found anew before each move.

A move that would make or break a bond is refused. Its reverse then finds the same molecules, and
is just as likely. Bonds change by the moves of single atoms, and by the dynamics.
"""

from typing import Any

import numpy as np

from drivers.common.sampling.moves import TORSION, Moves, choose, make
from drivers.common.sampling.streams import uniform
from drivers.common.structure.coordinates import distance
from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel


@kernel
def _bonds(reach: Floats, x: Floats) -> Any:
    bonded = np.zeros(reach.shape, np.bool_)
    for i in range(len(x)):
        for j in range(i):
            bonded[i, j] = bonded[j, i] = distance(x, i, j) < reach[i, j]
    return bonded


@kernel
def _connected(bonded: Any, start: int, apart: int) -> tuple[Integers, int]:
    """All atoms, beginning with so many that are bonded to `start`, but for its bond to `apart`."""
    members = np.arange(len(bonded))
    count = 1
    at = 0
    members[0] = start
    members[start] = 0
    while at < count:
        for other in range(count, len(members)):
            if bonded[members[at], members[other]] and (at or members[other] != apart):
                members[count], members[other] = members[other], members[count]
                count += 1
        at += 1
    return members, count


@kernel
def _inner_bond(bonded: Any, rng: Any) -> tuple[int, int]:
    """A random bond whose atoms both have other bonds, in either direction, or (-1, -1)."""
    degrees = np.zeros(len(bonded), np.int64)
    chosen = (-1, -1)
    seen = 0
    for i in range(len(bonded)):
        for j in range(len(bonded)):
            degrees[i] += bonded[i, j]
    for i in range(len(bonded)):
        for j in range(len(bonded)):
            if bonded[i, j] and min(degrees[i], degrees[j]) > 1:
                seen += 1
                chosen = (i, j) if uniform(rng) * seen < 1 else chosen
    return chosen


@kernel
def move_present_part(moves: Moves, x: Floats, kind: int, size: float, rng: Any) -> bool:
    """Shift or turn a molecule of `x`, or a rotor. Returns whether that is a move to consider."""
    bonded = _bonds(moves.reach, x)
    pivot, start = _inner_bond(bonded, rng) if kind == TORSION else (-1, int(uniform(rng) * len(x)))
    if start < 0:
        return False
    members, count = _connected(bonded, start, pivot)
    for atom in members[:count]:
        if atom == pivot:  # the bond is in a ring
            return False
    if count == len(x):
        return False
    part = np.empty((1, 4), np.int64)
    part[0, 0] = 0
    part[0, 1] = count
    part[0, 2] = pivot
    part[0, 3] = start
    present = Moves(
        moves.beta, moves.weights, members, part, part, moves.wall, moves.restraint, moves.reach
    )
    make(choose(present, x, kind, size, rng), members, x)
    for i in range(len(x)):
        for j in range(i):
            if bonded[i, j] != (distance(x, i, j) < moves.reach[i, j]):
                return False
    return True
