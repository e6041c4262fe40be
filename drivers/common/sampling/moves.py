"""Symmetric Monte Carlo moves.

Each move is rigid, about a point or axis that it leaves in place, so none needs a Jacobian.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from drivers.common.sampling.restraints import Restraint
from drivers.common.sampling.streams import pick, uniform
from farm.basics.arrays import Floats, Integers
from farm.chemistry.topology import Topology
from farm.inputs.expressions import Code
from farm.kernels.compiled import kernel
from farm.kernels.vectors import Vector, add_to, cross, difference, dot, mix, row

KINDS = ("atom", "torsion", "translation", "rotation")
# The last is a step of hybrid Monte Carlo, which only `metropolis` makes.
ATOM, TORSION, TRANSLATION, ROTATION, DYNAMICS = range(5)
WEIGHTS: dict[Any, float] = {"atom": 4.0, "torsion": 0.5, "translation": 2.0, "rotation": 3.5}
FIRST_SIZES = (0.1, 0.3, 0.4, 0.4)  # bohr and radians
_FIRST_LEAPFROG = 0.02  # bohr
_LEAPS = 0.35  # the share of a molecule's moves that are up to 20 times longer


class Moves(NamedTuple):
    """The moves that a system allows, with the temperature and the bounds of a chain."""

    beta: float
    weights: Floats
    members: Integers
    molecules: Integers  # rows: where each starts and ends in `members`
    rotors: Integers  # the same for the parts that turn about a bond, and that bond's atoms
    wall: Code
    restraint: Restraint
    reach: Floats  # (atoms, atoms): the longest bond of each pair. Empty if the bonds are fixed

    @classmethod
    def of(
        cls,
        topology: Topology,
        beta: float,
        wall: Code,
        weights: Mapping[Any, float] = WEIGHTS,
        follows_bonds: bool = False,
    ) -> "Moves":
        members: list[int] = []

        def span(atoms: list[int]) -> tuple[int, int]:
            members.extend(atoms)
            return len(members) - len(atoms), len(members)

        molecules = [span(atoms) for atoms in topology.molecules]
        rotors = [(*span(atoms), j, k) for j, k, atoms in topology.rotors()]
        is_cluster = len(molecules) > 1 and bool(topology.bonds)
        possible = (True, bool(rotors), is_cluster, is_cluster)
        chosen = np.array([weights.get(kind, 0.0) for kind in KINDS], dtype=float) * possible
        if weights.get("dynamics"):
            chosen = np.append(chosen, weights["dynamics"])
        reach = topology.reach if follows_bonds else np.zeros((0, 0))
        tables = np.array(molecules), np.array(rotors, dtype=np.int64).reshape(-1, 4)
        return cls(beta, chosen, np.array(members), *tables, wall, Restraint(), reach)

    def first_sizes(self) -> Floats:
        return np.array([*FIRST_SIZES, _FIRST_LEAPFROG][: len(self.weights)])


@kernel
def _in_ball(rng: Any) -> Vector:
    while True:
        u = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        if dot(u, u) < 1:
            return u


@kernel
def pick_kind(weights: Floats, rng: Any) -> tuple[int, float]:
    """A kind of move, and how many times longer than usual it is."""
    kind = pick(weights, rng)
    may_leap = TRANSLATION <= kind <= ROTATION
    return kind, 20 ** uniform(rng) if may_leap and uniform(rng) < _LEAPS else 1.0


class Move(NamedTuple):
    """`members[first:last]` turn about an axis through a pivot, or else shift by that axis."""

    first: int
    last: int
    pivot: Vector
    axis: Vector
    angle: float


@kernel
def choose(moves: Moves, x: Floats, kind: int, size: float, rng: Any) -> Move:
    """Draw one move of a kind and a size, with its reverse just as likely."""
    nowhere = 0.0, 0.0, 0.0
    if kind == ATOM:
        at = int(uniform(rng) * len(x))
        span = 2 * size
        shift = (
            span * (uniform(rng) - 0.5),
            span * (uniform(rng) - 0.5),
            span * (uniform(rng) - 0.5),
        )
        return Move(at, at + 1, nowhere, shift, 0.0)
    table = moves.rotors if kind == TORSION else moves.molecules
    part = int(uniform(rng) * len(table))
    first, last = table[part, 0], table[part, 1]
    if kind == TRANSLATION:
        return Move(first, last, nowhere, mix(size, _in_ball(rng), 0.0, nowhere), 0.0)
    if kind == TORSION:
        pivot = row(x, table[part, 2])
        axis = difference(row(x, table[part, 3]), pivot)
    else:  # about one of its own atoms, or around any atom of the cluster
        start, count = (first, last - first) if uniform(rng) < 0.75 else (0, len(x))
        pivot = row(x, moves.members[start + int(uniform(rng) * count)])
        axis = _in_ball(rng)
    unit = mix(1 / math.sqrt(dot(axis, axis)), axis, 0.0, nowhere)
    return Move(first, last, pivot, unit, min(size, math.pi) * (2 * uniform(rng) - 1))


@kernel
def make(move: Move, members: Integers, x: Floats) -> None:
    """Apply a move to a geometry. A turn is by Rodrigues' formula."""
    if not move.angle:
        for at in range(move.first, move.last):
            for axis in range(x.shape[1]):
                x[members[at], axis] += move.axis[axis]
        return
    sine = math.sin(move.angle)
    versine = 1 - math.cos(move.angle)
    for at in range(move.first, move.last):
        tangent = cross(move.axis, difference(row(x, members[at]), move.pivot))
        add_to(x, members[at], 1.0, mix(sine, tangent, versine, cross(move.axis, tangent)))


@kernel
def tune(sizes: Floats, tally: Floats, gain: float) -> None:
    """Scale each kind's size towards 40% acceptance, or 70% for the dynamics."""
    for kind in range(len(sizes)):
        if tally[0, kind]:
            miss = tally[1, kind] / tally[0, kind] - 0.4
            sizes[kind] *= math.exp(gain * ((miss - 0.3) / 3 if kind == DYNAMICS else miss))
            sizes[kind] = min(sizes[kind], 1e3 if kind in (ATOM, DYNAMICS) else math.pi)
