"""The moves of a path. A sweep is staging moves, then whole-path moves, then one sample."""

import math
from typing import Any, NamedTuple

import numpy as np

from drivers.common.rings.estimators import find_centroids, primitive, virial
from drivers.common.sampling.moves import Moves, choose, make, pick_kind, tune
from drivers.common.sampling.streams import normal_pair, stream, uniform
from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.structure.coordinates import add_path_means, margin, widest_gap
from drivers.common.structure.pairs import count_path
from farm.basics.arrays import Floats, Integers
from farm.inputs.expressions import Code
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, evaluate_all

MOVE, SWEEP, WITHIN = range(3)
STAGING = 4  # its place in `sizes` and `tally`, after the kinds of whole-path move
KINETIC, POTENTIAL, COORDINATES = range(3)


class SweepSetup(NamedTuple):
    """What stays the same throughout a chain."""

    key: int
    moves: Moves
    masses: Floats
    tuning: int  # the sweeps in which the moves are tuned
    equilibration: int  # the sweeps that give no sample
    path_moves: int
    segment: int  # 0 if it is tuned
    is_virial: bool
    coordinates: Code
    pairs: Integers


class Path(NamedTuple):
    """A chain's state: its beads with their energies, its move sizes, and its averages so far."""

    counts: Integers  # all moves so far, sweeps, and the moves within this sweep
    beads: Floats
    centroids: Floats
    energies: Floats
    gradients: Floats
    sizes: Floats
    tally: Floats  # tried and accepted: in this sweep while the moves are tuned, and then in all
    gap: Floats
    samples: Blocks
    pairs: Blocks


class Trial(NamedTuple):
    """A proposed move of consecutive beads, from `first` on."""

    beads: Floats  # none if the move hit the wall
    first: int
    kind: int  # -1 is not counted
    threshold: float


@kernel
def segment_of(rules: SweepSetup, path: Path) -> int:
    """The number of beads that a staging move regrows."""
    return rules.segment or min(len(path.beads) - 1, max(1, round(path.sizes[STAGING])))


@kernel
def _staging_moves(rules: SweepSetup, path: Path) -> int:
    return -(-len(path.beads) // segment_of(rules, path)) if len(path.beads) > 1 else 0


@kernel
def regrow(beads: Floats, first: int, masses: Floats, beta: float, rng: Any, out: Floats) -> None:
    """A free particle's bridge between the beads on either side (Sprik, Klein, Chandler, 1985)."""
    count = len(out)
    end = (first + len(out)) % len(beads)
    spare = math.nan
    for k in range(count):
        share = 1 / (count - k + 1)
        for atom in range(len(masses)):
            width = math.sqrt((1 - share) * beta / (len(beads) * masses[atom]))
            for axis in range(beads.shape[2]):
                noise, spare = normal_pair(rng) if math.isnan(spare) else (spare, math.nan)
                behind = out[k - 1, atom, axis] if k else beads[first - 1, atom, axis]
                out[k, atom, axis] = (
                    behind + share * (beads[end, atom, axis] - behind) + width * noise
                )


@kernel
def _centroids_after(path: Path, moved: Floats, first: int, out: Floats) -> None:
    count = len(path.beads)
    for atom in range(len(out)):
        for axis in range(out.shape[1]):
            change = 0.0
            for k in range(len(moved)):
                at = first + k - count if first + k >= count else first + k
                change += moved[k, atom, axis] - path.beads[at, atom, axis]
            out[atom, axis] = path.centroids[atom, axis] + change / count


@kernel
def propose(rules: SweepSetup, path: Path) -> Trial:
    """The next move: a regrown segment, or a rigid move of whole paths.

    Staging samples the springs exactly and rigid moves leave them unchanged, so only the potential
    decides whether the move is accepted.
    """
    rng = stream(rules.key, path.counts[MOVE])
    first = 0
    kind = STAGING
    if path.counts[WITHIN] < _staging_moves(rules, path):
        first = int(uniform(rng) * len(path.beads))
        moved = np.empty((segment_of(rules, path), *path.centroids.shape))
        regrow(path.beads, first, rules.masses, rules.moves.beta, rng, moved)
    else:
        kind, stretch = pick_kind(rules.moves.weights, rng)
        move = choose(rules.moves, path.centroids, kind, path.sizes[kind] * stretch, rng)
        moved = path.beads.copy()
        kind = kind if stretch == 1 else -1
        for bead in range(len(moved)):
            make(move, rules.moves.members, moved[bead])
    centroids = np.empty(path.centroids.shape)
    _centroids_after(path, moved, first, centroids)
    kept = len(moved) if margin(rules.moves.wall, centroids) > 0 else 0
    return Trial(moved[:kept], first, kind, -math.log(uniform(rng)))


@kernel
def measure(rules: SweepSetup, path: Path) -> Floats:
    """The path's kinetic energy, its potential energy and its coordinates."""
    beads = path.beads
    beta = rules.moves.beta
    values = np.zeros(COORDINATES + rules.coordinates.outputs)
    for atom in range(len(rules.masses)):
        if rules.is_virial:
            values[KINETIC] += virial(beads, path.centroids, path.gradients, atom, beta)
        else:
            values[KINETIC] += primitive(beads, atom, rules.masses[atom], beta)
    values[POTENTIAL] = path.energies.mean()
    add_path_means(rules.coordinates, beads, values, COORDINATES)
    return values


@kernel
def _end_sweep(rules: SweepSetup, path: Path) -> None:
    """Tune the moves in the first sweeps, and take a sample once the equilibration is over."""
    sweep = path.counts[SWEEP]
    beads = path.beads
    find_centroids(beads, path.centroids)
    if sweep < rules.tuning:
        gain = 1 / math.sqrt(sweep + 1)
        tune(path.sizes[:STAGING], path.tally, gain)
        tried = path.tally[0, STAGING]
        if tried:
            size = path.sizes[STAGING] * math.exp(gain * (path.tally[1, STAGING] / tried - 0.4))
            path.sizes[STAGING] = min(max(size, 1.0), len(beads))
        path.tally.fill(0.0)
    if sweep >= rules.equilibration:
        add_sample(path.samples, measure(rules, path), 0.0)
        count_path(rules.pairs, rules.coordinates.lattice, beads, path.pairs)
        path.gap[0] = max(path.gap[0], widest_gap(path.centroids))
    path.counts[SWEEP] = sweep + 1
    path.counts[WITHIN] = 0


@kernel
def settle(
    rules: SweepSetup, path: Path, trial: Trial, energies: Floats, gradients: Floats
) -> None:
    """Accept the trial with the probability min(1, exp(-beta / P sum_k dV_k)), or reject it."""
    count = len(path.beads)
    moved = trial.beads
    change = 0.0
    for k in range(len(moved)):
        change += energies[k] - path.energies[(trial.first + k) % count]
    is_accepted = len(moved) > 0 and rules.moves.beta * change / count < trial.threshold
    if is_accepted:
        _centroids_after(path, moved, trial.first, path.centroids)
        for k in range(len(moved)):
            at = (trial.first + k) % count
            path.energies[at] = energies[k]
            for atom in range(moved.shape[1]):
                for axis in range(moved.shape[2]):
                    path.beads[at, atom, axis] = moved[k, atom, axis]
                    if rules.is_virial:
                        path.gradients[at, atom, axis] = gradients[k, atom, axis]
    if trial.kind >= 0:
        path.tally[0, trial.kind] += 1
        path.tally[1, trial.kind] += is_accepted
    path.counts[MOVE] += 1
    path.counts[WITHIN] += 1
    if path.counts[WITHIN] == _staging_moves(rules, path) + rules.path_moves:
        _end_sweep(rules, path)


@kernel
def steps(rules: SweepSetup, path: Path, potential: Potential, count: int, end: int) -> int:
    """So many moves on a compiled engine, up to the sweep `end`. Returns the evaluations made."""
    energies = np.empty(len(path.beads))
    gradients = np.empty(path.beads.shape)
    evaluations = 0
    if math.isnan(path.energies[0]):
        evaluate_all(potential, path.beads, path.energies, path.gradients)
    for _ in range(count):
        if path.counts[SWEEP] >= end:
            break
        trial = propose(rules, path)
        evaluate_all(potential, trial.beads, energies, gradients)
        settle(rules, path, trial, energies, gradients)
        evaluations += len(trial.beads)
    return evaluations
