"""A Metropolis chain on a compiled potential, with hybrid Monte Carlo among its moves."""

import math
from typing import Any

import numpy as np

from drivers.common.sampling.bonds import move_present_part
from drivers.common.sampling.moves import ATOM, DYNAMICS, Moves, choose, make, pick_kind
from drivers.common.sampling.restraints import add_umbrella_gradient, bias_at
from drivers.common.sampling.streams import normal_pair, uniform
from drivers.common.structure.coordinates import margin
from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, energy_at, gradient_at

LEAPFROG_STEPS = 30  # in a move of the dynamics, on average
# The moves for a surface that needs no bonds. It is dear, and the dynamics gets the most from it.
HYBRID_WEIGHTS: dict[Any, float] = {
    "atom": 2.0,
    "torsion": 0.5,
    "translation": 2.0,
    "rotation": 3.5,
    "dynamics": 1.0,
}


def evaluations_per_move(weights: Floats) -> float:
    return float(1 + (LEAPFROG_STEPS - 1) * weights[DYNAMICS:].sum() / weights.sum())


@kernel
def _leapfrog(moves: Moves, potential: Potential, x: Floats, size: float, rng: Any) -> float:
    """Move `x` along a short trajectory, and return the rise of its kinetic energy, in kT.

    This is hybrid Monte Carlo (Duane et al., 1987). All atoms are given the same mass, so that the
    heavy ones move as far as the light. The step and the length vary, to avoid resonances.
    """
    gradient = np.empty(x.shape)
    momenta = np.empty(x.size)
    rise = 0.0
    here, flat_gradient = x.reshape(-1), gradient.reshape(-1)
    size = size * (0.7 + 0.6 * uniform(rng))
    count = int(LEAPFROG_STEPS * (0.4 + 1.2 * uniform(rng)))
    for i in range(len(momenta)):
        momenta[i] = normal_pair(rng)[0]
        rise -= momenta[i] ** 2 / 2
    for step in range(count + 1):
        if not math.isfinite(gradient_at(potential, x, gradient)):
            return math.inf
        for i in range(len(flat_gradient)):
            flat_gradient[i] *= moves.beta
        add_umbrella_gradient(moves.restraint, x, gradient)
        for i in range(len(momenta)):
            momenta[i] -= size * flat_gradient[i] * (1.0 if 0 < step < count else 0.5)
            here[i] += size * momenta[i] * (step < count)
    for momentum in momenta:
        rise += momentum**2 / 2
    return rise


@kernel
def _try(moves: Moves, potential: Potential, x: Floats, kind: int, size: float, rng: Any) -> float:
    """Make a move. Returns what it costs beside the change of the potential, in kT."""
    if kind == DYNAMICS:
        return _leapfrog(moves, potential, x, size, rng) if potential.address else math.inf
    if kind != ATOM and moves.reach.size:
        return 0.0 if move_present_part(moves, x, kind, size, rng) else math.inf
    make(choose(moves, x, kind, size, rng), moves.members, x)
    return 0.0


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
    trial = x.copy()
    scratch = np.empty(x.shape)
    here, there = x.reshape(-1), trial.reshape(-1)
    first = energy = energy_at(potential, x, scratch) if potential.address else 0.0
    is_restrained = moves.restraint.inside.outputs + moves.restraint.coordinate.outputs > 0
    bias = bias_at(moves.restraint, x, True)
    is_outside = margin(moves.restraint.inside, x) < 0
    for _ in range(count):
        kind, stretch = pick_kind(weights, rng)
        kinetic_change = _try(moves, potential, trial, kind, sizes[kind] * stretch, rng)
        threshold = -math.log(uniform(rng))
        is_accepted = False
        new_bias = bias_at(moves.restraint, trial, is_outside) if is_restrained else 0.0
        if new_bias + kinetic_change < math.inf and margin(moves.wall, trial) > 0:
            new = energy_at(potential, trial, scratch) if potential.address else 0.0
            is_accepted = moves.beta * (new - energy) + new_bias - bias + kinetic_change < threshold
            if is_accepted:
                energy = new
                bias = new_bias
                is_outside = is_outside and margin(moves.restraint.inside, trial) < 0
        for i in range(len(here)):
            here[i] = there[i] = there[i] if is_accepted else here[i]
        if stretch == 1:
            tally[0, kind] += 1
            tally[1, kind] += is_accepted
    return energy - first
