"""Symmetric Monte Carlo moves, and a Metropolis chain of them on a compiled potential.

Each move is rigid, about a point or axis that it leaves in place, so none needs a Jacobian.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from drivers.common.sampling.streams import pick, uniform
from drivers.common.structure.coordinates import evaluate, margin
from farm.basics.arrays import Floats, Integers
from farm.chemistry.topology import Topology
from farm.inputs.expressions import Code, assemble
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, energy_at
from farm.kernels.vectors import Vector, add_to, cross, difference, dot, mix, row

KINDS = ("atom", "torsion", "translation", "rotation")
ATOM, TORSION, TRANSLATION, ROTATION = range(4)
WEIGHTS: dict[Any, float] = {"atom": 4.0, "torsion": 0.5, "translation": 2.0, "rotation": 3.5}
FIRST_SIZES = (0.1, 0.3, 0.4, 0.4)  # bohr and radians
_LEAPS = 0.35  # the share of a molecule's moves that are up to 20 times longer
_ENTRY = 50.0  # kT for each unit by which a chain is still outside its window


class Restraint(NamedTuple):
    """A window, and an umbrella that is worth kT / 2 at `width` from `centre`."""

    inside: Code = assemble([])
    coordinate: Code = assemble([])
    centre: float = 0.0
    width: float = 1.0
    period: float = 0.0


class Moves(NamedTuple):
    """The moves that a system allows, with the temperature and the bounds of a chain."""

    beta: float
    weights: Floats
    members: Integers
    molecules: Integers  # rows: where each starts and ends in `members`
    rotors: Integers  # the same for the parts that turn about a bond, and that bond's atoms
    wall: Code
    restraint: Restraint

    @classmethod
    def of(
        cls, topology: Topology, beta: float, wall: Code, weights: Mapping[Any, float] = WEIGHTS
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
        tables = np.array(molecules), np.array(rotors, dtype=np.int64).reshape(-1, 4)
        return cls(beta, chosen, np.array(members), *tables, wall, Restraint())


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
    return kind, 20 ** uniform(rng) if kind >= TRANSLATION and uniform(rng) < _LEAPS else 1.0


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
        at, span = int(uniform(rng) * len(x)), 2 * size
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
        pivot, axis = row(x, moves.members[start + int(uniform(rng) * count)]), _in_ball(rng)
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
    sine, versine = math.sin(move.angle), 1 - math.cos(move.angle)
    for at in range(move.first, move.last):
        tangent = cross(move.axis, difference(row(x, members[at]), move.pivot))
        add_to(x, members[at], 1.0, mix(sine, tangent, versine, cross(move.axis, tangent)))


@kernel
def umbrella(offset: Any, width: float, period: float) -> Any:
    """The harmonic restraint (offset / width)^2 / 2 in kT, for a number or an array."""
    if period:
        offset = (offset + period / 2) % period - period / 2
    return (offset / width) ** 2 / 2


@kernel
def _bias(restraint: Restraint, x: Floats, may_be_outside: bool) -> float:
    """A restraint's energy in kT. It is infinite outside a window that the chain has entered."""
    outside = max(0.0, -margin(restraint.inside, x))
    if outside and not may_be_outside:
        return math.inf
    if not restraint.coordinate.outputs:
        return _ENTRY * outside
    offset = evaluate(restraint.coordinate, x)[0] - restraint.centre
    return float(_ENTRY * outside + umbrella(offset, restraint.width, restraint.period))


@kernel
def metropolis(
    moves: Moves,
    weights: Floats,
    potential: Potential,
    x: Floats,
    sizes: Floats,
    count: int,
    rng: Any,
    tally: Floats,
) -> float:
    """Make `count` moves in `x`, picked at random so that the whole is reversible.

    Returns the change of the potential, which is zero everywhere if its address is. `tally`
    counts the moves of each kind that had the usual size: tried, and accepted.
    """
    trial, scratch = x.copy(), np.empty(x.shape)
    here, there = x.reshape(-1), trial.reshape(-1)
    first = energy = energy_at(potential, x, scratch) if potential.address else 0.0
    is_restrained = moves.restraint.inside.outputs + moves.restraint.coordinate.outputs > 0
    bias, is_outside = _bias(moves.restraint, x, True), margin(moves.restraint.inside, x) < 0
    for _ in range(count):
        kind, stretch = pick_kind(weights, rng)
        make(choose(moves, trial, kind, sizes[kind] * stretch, rng), moves.members, trial)
        allowance, is_accepted = -math.log(uniform(rng)), False
        new_bias = _bias(moves.restraint, trial, is_outside) if is_restrained else 0.0
        if new_bias < math.inf and margin(moves.wall, trial) > 0:
            new = energy_at(potential, trial, scratch) if potential.address else 0.0
            is_accepted = moves.beta * (new - energy) + new_bias - bias < allowance
            if is_accepted:
                energy, bias = new, new_bias
                is_outside = is_outside and margin(moves.restraint.inside, trial) < 0
        for i in range(len(here)):
            here[i] = there[i] = there[i] if is_accepted else here[i]
        if stretch == 1:
            tally[0, kind] += 1
            tally[1, kind] += is_accepted
    return energy - first


@kernel
def tune(sizes: Floats, tally: Floats, gain: float) -> None:
    """Scale each kind's size towards 40% acceptance."""
    for kind in range(len(sizes)):
        if tally[0, kind]:
            sizes[kind] *= math.exp(gain * (tally[1, kind] / tally[0, kind] - 0.4))
            sizes[kind] = min(sizes[kind], 1e3 if kind == ATOM else math.pi)
