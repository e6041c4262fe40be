"""One trajectory's steps, and what is observed along it."""

import math
from typing import Any, NamedTuple

import numpy as np

from drivers.common.sampling.trajectory import kick_and_drift
from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.structure.coordinates import evaluate, margin, widest_gap
from drivers.common.structure.pairs import count_pairs
from drivers.common.structure.rigid import angular_momentum
from drivers.qct.actions import actions, flip, frame_of
from drivers.qct.minima import Minima
from drivers.qct.molecules import Molecules, minima_of
from farm.basics.arrays import Floats, Integers
from farm.inputs.expressions import Code
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, evaluate_all, gradient_at
from farm.kernels.vectors import dot

STEP, STAGE, FATE, FLIPS = range(4)
RUNNING, REACTED, FAILED = range(3)
FIRST_ENERGY, ENERGY, SPIN, GAP = range(4)
_WHOLE: Any = np.int64(0)  # typed, so that the kernel which takes it is compiled once
_ROOT = math.sqrt(0.5)
# Gill's (1951) tableau: each row leads to the next stage, and the last to the next step.
GILL = np.array(
    [
        [0.5, 0, 0, 0],
        [_ROOT - 0.5, 1 - _ROOT, 0, 0],
        [0, -_ROOT, 1 + _ROOT, 0],
        [1 / 6, (1 - _ROOT) / 3, (1 + _ROOT) / 3, 1 / 6],
    ]
)


class TrajectorySetup(NamedTuple):
    """What stays the same throughout a trajectory."""

    timestep: float
    is_verlet: bool
    sample_every: int
    minima: Minima  # with no modes, if they are not followed
    molecules: Molecules  # none, unless it is their modes that are followed
    windows: Floats  # (modes, 2); infinite for a mode that is not constrained
    conserves: bool
    stop: Code
    coordinates: Code
    pairs: Integers


class TrajectoryState(NamedTuple):
    """A trajectory's state. `x` awaits its gradient, and under Verlet `v` is half a step behind."""

    counts: Integers
    x: Floats
    v: Floats
    stages: Floats  # Runge-Kutta's derivatives of x and v, and then the step's start
    quaternion: Floats  # of the whole, or of each molecule in turn
    actions: Floats  # at the last sample
    observed: Floats
    samples: Blocks  # the coordinates, then the actions
    pairs: Floats


@kernel
def _constrain(
    rules: TrajectorySetup, motion: TrajectoryState, minima: Minima, part: int, x: Floats, v: Floats
) -> None:
    """Measure the actions, and flip each mode that is outside its window and moving away."""
    first = rules.molecules.firsts[part, 1]
    quaternion = motion.quaternion[4 * part : 4 * part + 4]
    frame = frame_of(minima, quaternion, rules.conserves, x, v)
    is_flipped = False
    for mode, action in enumerate(actions(minima, frame)):
        before, (low, high) = motion.actions[first + mode], rules.windows[first + mode]
        is_leaving = (action < low and action < before) or (action > high and action > before)
        # Without their rotations, both halves of a bend have one direction: two flips would cancel.
        is_flipped = is_leaving and not (is_flipped and rules.conserves and minima.is_twin[mode])
        if is_flipped:
            flip(minima, frame, quaternion, mode, rules.conserves, x, v)
            motion.counts[FLIPS] += 1
        motion.actions[first + mode] = action


@kernel
def _constrain_molecules(rules: TrajectorySetup, motion: TrajectoryState) -> None:
    molecules = rules.molecules
    for part in range(len(molecules.firsts) - 1):
        atoms = molecules.atoms[molecules.firsts[part, 0] : molecules.firsts[part + 1, 0]]
        x, v = np.empty((len(atoms), 3)), np.empty((len(atoms), 3))
        for at, atom in enumerate(atoms):
            for axis in range(3):
                x[at, axis], v[at, axis] = motion.x[atom, axis], motion.v[atom, axis]
        _constrain(rules, motion, minima_of(molecules, part), part, x, v)
        for at, atom in enumerate(atoms):
            for axis in range(3):
                motion.v[atom, axis] = v[at, axis]


@kernel
def _observe(rules: TrajectorySetup, motion: TrajectoryState, energy: float) -> None:
    """Take a sample if one is due, note the conserved quantities, and look for a reaction."""
    x = motion.x
    v = motion.v
    masses = rules.minima.masses
    observed = motion.observed
    step = motion.counts[STEP]
    if step % rules.sample_every == 0:
        count = rules.coordinates.outputs
        values = np.empty(motion.samples.sums.shape[1])
        found = evaluate(rules.coordinates, x)
        for i in range(count):
            values[i] = found[i]
        if len(rules.molecules.atoms):
            _constrain_molecules(rules, motion)
        elif len(motion.actions):
            _constrain(rules, motion, rules.minima, _WHOLE, x, v)
        for mode, action in enumerate(motion.actions):
            values[count + mode] = action
        add_sample(motion.samples, values, 0.0)
        if motion.pairs.size:
            count_pairs(rules.pairs, rules.coordinates.lattice, x, motion.pairs, 1.0)
        if step % (16 * rules.sample_every) == 0:
            observed[GAP] = max(observed[GAP], widest_gap(x))
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            energy += masses[atom] * v[atom, axis] ** 2 / 2
    observed[ENERGY] = energy
    if step == 0:
        observed[FIRST_ENERGY] = energy
    if rules.minima.is_free:
        spin = angular_momentum(x, v, masses)
        observed[SPIN] = math.sqrt(dot(spin, spin))
    if rules.stop.outputs and margin(rules.stop, x) > 0:
        motion.counts[FATE] = REACTED


@kernel
def _gill(motion: TrajectoryState, gradient: Floats, masses: Floats, timestep: float) -> None:
    x = motion.x
    v = motion.v
    k = motion.stages
    stage = motion.counts[STAGE]
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            if stage == 0:
                k[4, 0, atom, axis], k[4, 1, atom, axis] = x[atom, axis], v[atom, axis]
            k[stage, 0, atom, axis] = v[atom, axis]
            k[stage, 1, atom, axis] = -gradient[atom, axis] / masses[atom]
            x[atom, axis], v[atom, axis] = k[4, 0, atom, axis], k[4, 1, atom, axis]
            for earlier in range(stage + 1):
                x[atom, axis] += timestep * GILL[stage, earlier] * k[earlier, 0, atom, axis]
                v[atom, axis] += timestep * GILL[stage, earlier] * k[earlier, 1, atom, axis]
    motion.counts[STAGE] = (stage + 1) % 4


@kernel
def step(rules: TrajectorySetup, motion: TrajectoryState, energy: float, gradient: Floats) -> None:
    """Take the gradient at `x`, and go on to the next geometry that needs one."""
    counts = motion.counts
    masses = rules.minima.masses
    dt = rules.timestep
    if not math.isfinite(energy + gradient.sum()):
        counts[FATE] = FAILED
        return
    if rules.is_verlet and counts[STEP]:
        kick_and_drift(motion.x, motion.v, gradient, masses, dt / 2, 0.0)
    if counts[STAGE] == 0:
        _observe(rules, motion, energy)
    if counts[FATE] == RUNNING:
        if rules.is_verlet:
            kick_and_drift(motion.x, motion.v, gradient, masses, dt / 2, dt)
        else:
            _gill(motion, gradient, masses, dt)
        counts[STEP] += counts[STAGE] == 0


@kernel
def is_over(motion: TrajectoryState, end: int) -> bool:
    counts = motion.counts
    return bool(counts[FATE] != RUNNING or 4 * counts[STEP] + counts[STAGE] > 4 * end)


@kernel
def steps(
    rules: TrajectorySetup, motion: TrajectoryState, potential: Potential, count: int, end: int
) -> int:
    """The whole loop, on a compiled engine. Returns the evaluations made."""
    gradient = np.empty(motion.x.shape)
    for done in range(count):
        if is_over(motion, end):
            return done
        step(rules, motion, gradient_at(potential, motion.x, gradient), gradient)
    return count


@kernel
def steps_together(
    rules: TrajectorySetup,
    motions: tuple[TrajectoryState, ...],
    size: int,
    potential: Potential,
    count: int,
    end: int,
) -> int:
    """The same for the first `size` of several trajectories, in batches, until one is over."""
    shape = (size, *motions[0].x.shape)
    positions, gradients, energies = np.empty(shape), np.empty(shape), np.empty(size)
    for done in range(count):
        for at in range(size):
            if is_over(motions[at], end):
                return done * size
            for atom in range(shape[1]):
                for axis in range(shape[2]):
                    positions[at, atom, axis] = motions[at].x[atom, axis]
        evaluate_all(potential, positions, energies, gradients)
        for at in range(size):
            step(rules, motions[at], energies[at], gradients[at])
    return count * size
