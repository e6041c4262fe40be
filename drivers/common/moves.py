"""Symmetric Monte Carlo moves, and a Metropolis chain of them on a compiled potential.

Each move is rigid, about a point or axis that it leaves in place, so none needs a Jacobian.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from drivers.common.coordinates import evaluate, margin
from farm.arrays import Floats, Integers
from farm.compiled import Potential, energy_at, kernel
from farm.inputs.expressions import Code, assemble
from farm.topology import Topology
from farm.vectors import Vector, add_to, cross, difference, dot, mix, row

KINDS = ("atom", "torsion", "translation", "rotation")
ATOM, TORSION, TRANSLATION, ROTATION = range(4)
WEIGHTS = {"atom": 4.0, "torsion": 0.5, "translation": 2.0, "rotation": 3.5}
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
def _scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def stream(key: int, step: int) -> Any:
    """SplitMix64 (Steele, Lea and Flood, 2014), which can be keyed by the step at no cost."""
    state = np.empty(1, dtype=np.uint64)
    state[0] = _scramble(np.uint64(key) ^ _scramble(np.uint64(step)))
    return state


@kernel
def uniform(rng: Any) -> float:
    """Between 0 and 1, and neither of them."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    return (float(_scramble(rng[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def pick(weights: Floats, rng: Any) -> int:
    left = uniform(rng) * weights.sum()
    for index in range(len(weights)):
        left -= weights[index]
        if left <= 0:
            return index
    return int(weights.argmax())


@kernel
def _in_ball(rng: Any) -> Vector:
    while True:
        u = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        if dot(u, u) < 1:
            return u


@kernel
def _turn(x: Floats, atoms: Integers, pivot: Vector, axis: Vector, angle: float) -> None:
    axis = mix(1 / math.sqrt(dot(axis, axis)), axis, 0.0, axis)
    sine, versine = math.sin(angle), 1 - math.cos(angle)
    for atom in atoms:
        tangent = cross(axis, difference(row(x, atom), pivot))
        add_to(x, atom, 1.0, mix(sine, tangent, versine, cross(axis, tangent)))


@kernel
def displace(moves: Moves, x: Floats, kind: int, size: float, rng: Any) -> None:
    if kind == ATOM:
        atom = int(uniform(rng) * len(x))
        for axis in range(x.shape[1]):
            x[atom, axis] += size * (2 * uniform(rng) - 1)
        return
    table = moves.rotors if kind == TORSION else moves.molecules
    part = int(uniform(rng) * len(table))
    atoms = moves.members[table[part, 0] : table[part, 1]]
    if kind == TRANSLATION:
        shift = _in_ball(rng)
        for atom in atoms:
            add_to(x, atom, size, shift)
        return
    if kind == TORSION:
        pivot = row(x, table[part, 2])
        direction = difference(row(x, table[part, 3]), pivot)
    else:  # about one of its own atoms, or around any atom of the cluster
        among = atoms if uniform(rng) < 0.75 else moves.members[: len(x)]
        pivot, direction = row(x, among[int(uniform(rng) * len(among))]), _in_ball(rng)
    _turn(x, atoms, pivot, direction, min(size, math.pi) * (2 * uniform(rng) - 1))


@kernel
def umbrella(offset: Any, width: float, period: float) -> Any:
    """In kT, for a number or an array."""
    if period:
        offset = (offset + period / 2) % period - period / 2
    return (offset / width) ** 2 / 2


@kernel
def _bias(restraint: Restraint, x: Floats, may_be_outside: bool) -> float:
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
        kind = pick(weights, rng)
        leaps = kind >= TRANSLATION and uniform(rng) < _LEAPS
        displace(moves, trial, kind, sizes[kind] * (20 ** uniform(rng) if leaps else 1.0), rng)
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
        if not leaps:
            tally[0, kind] += 1
            tally[1, kind] += is_accepted
    return energy - first


@kernel
def tune(sizes: Floats, tally: Floats, gain: float) -> None:
    """Towards 40% acceptance."""
    for kind in range(len(sizes)):
        if tally[0, kind]:
            sizes[kind] *= math.exp(gain * (tally[1, kind] / tally[0, kind] - 0.4))
            sizes[kind] = min(sizes[kind], 1e3 if kind == ATOM else math.pi)
