"""One step of the nested chain. Equation numbers are those of Iftimie et al. (2000)."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.rates.observing import keep_if_near, speeds
from drivers.common.sampling.metropolis import metropolis
from drivers.common.sampling.moves import DYNAMICS, TRANSLATION, Moves, tune
from drivers.common.sampling.streams import pick, stream, uniform
from drivers.common.statistics.blocks import Blocks
from drivers.common.structure.coordinates import evaluate, widest_gap
from drivers.common.structure.pairs import count_path
from farm.basics.arrays import Floats, Integers
from farm.inputs.expressions import Code
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, energy_at

STEP, ACCEPTED, NESTED, NESTED_ACCEPTED, FAILED, STUCK, LONGEST, STRIDE, ROWS = range(9)
ENERGY, GAP = range(2)  # the entries of `observed`
MAX_ROWS = 2**16  # beyond that, every second sample is dropped
DIFFERENCES = np.linspace(-10, 10, 101)  # the edges of the histogram of `difference`, in kT


class ChainSetup(NamedTuple):
    """What stays the same throughout a chain."""

    key: int
    moves: Moves
    guide: Potential  # its address is 0 if there is none
    guide_steps: int
    plain_fraction: float
    groups: bool
    tuning: int  # the first steps, in which the moves are tuned
    takes_samples: bool
    keep_every: int  # of the proposals, for refining a guide
    masses: Floats
    coordinates: Code
    conditions: Code
    pairs: Integers
    records_guide: bool  # its energy, at the end of each sample
    surfaces: tuple[Integers, Floats]  # to keep frames near: see `Layout.surfaces`


class Chain(NamedTuple):
    """A chain's state: its geometry, its move sizes, and its samples so far."""

    counts: Integers
    x: Floats
    observed: Floats  # the energy of x, and the widest gap so far
    sizes: Floats  # of each kind of move: on the guide, and on the engine
    series: Floats  # rows: the energy, the coordinates, their speeds, the conditions' margins
    differences: Floats  # the histogram, then the sum and the sum of squares
    kept: Floats  # rows: a proposal's energy, and its positions
    pairs: Blocks
    nearest: Floats  # (surfaces, frames, ...): the samples nearest to each, with their positions
    seen: Integers  # the steps that it had made before it was begun again


class Proposal(NamedTuple):
    """Where an inner chain on the guide has ended."""

    x: Floats
    has_moved: bool
    is_plain: bool
    guide_change: float
    threshold: float  # a `difference` is accepted up to this, in kT
    tally: Floats


@kernel
def propose(rules: ChainSetup, step: int, x: Floats, sizes: Floats) -> Proposal:
    """The end of an inner chain. A plain step is one move on a guide that is zero."""
    rng = stream(rules.key, step)
    weights = rules.moves.weights
    is_plain = uniform(rng) < rules.plain_fraction
    threshold = -math.log(uniform(rng))
    weights = weights[:DYNAMICS] if is_plain else weights
    if rules.groups:
        chosen = pick(weights, rng)
        weights = weights.copy()
        for kind in range(len(weights)):
            if kind != chosen and max(kind, chosen) >= TRANSLATION:  # the others are one group
                weights[kind] = 0.0
    guide = Potential(0 if is_plain else rules.guide.address, rules.guide.parameters, 0, 0)
    y = x.copy()
    tally = np.zeros((2, sizes.shape[1]))
    count = 1 if is_plain else rules.guide_steps
    change = metropolis(rules.moves, weights, guide, y, sizes[int(is_plain)], count, rng, tally)
    return Proposal(y, bool((y != x).any()), is_plain, change, threshold, tally)


@kernel
def difference(beta: float, proposal: Proposal, before: float, after: float) -> float:
    """[E(y) - E(x) - G(y) + G(x)] / kT, for the engine E and the guide G (Iftimie et al., 2000).

    A proposal is accepted with the probability min(1, exp(-difference)), which makes the chain
    sample the engine's distribution whatever the guide is.
    """
    return beta * (after - before - proposal.guide_change)


@kernel
def retune(sizes: Floats, step: int, proposal: Proposal, is_accepted: bool) -> None:
    """Move the step sizes towards 40% acceptance, by less and less as the chain goes on."""
    tally = proposal.tally.copy()
    if proposal.is_plain and not is_accepted:
        tally[1] = 0.0
    gain = 1 / math.sqrt(step + 4) if proposal.is_plain else 8 / (step + 4)
    tune(sizes[int(proposal.is_plain)], tally, gain)


@kernel
def _record(rules: ChainSetup, chain: Chain) -> None:
    """Add a row to the series. A full series drops every second row first."""
    counts = chain.counts
    series = chain.series
    x = chain.x
    count = rules.coordinates.outputs
    if counts[ROWS] == MAX_ROWS:
        for at in range(MAX_ROWS // 2):
            for column in range(series.shape[1]):
                series[at, column] = series[2 * at, column]
        counts[ROWS], counts[STRIDE] = MAX_ROWS // 2, 2 * counts[STRIDE]
    sample = series[counts[ROWS]]
    counts[ROWS] += 1
    values, margins = evaluate(rules.coordinates, x), evaluate(rules.conditions, x)
    sample[0] = chain.observed[ENERGY]
    for i in range(count):
        sample[1 + i] = values[i]
        sample[1 + count + i] = 0.0
    for i in range(rules.conditions.outputs):
        sample[1 + 2 * count + i] = margins[i]
    if count:
        speeds(rules.coordinates, rules.masses, x, sample[1 + count : 1 + 2 * count])
    if rules.records_guide and rules.guide.address:
        sample[-1] = energy_at(rules.guide, x, np.empty(x.shape))
    columns, levels = rules.surfaces
    for at in range(len(chain.nearest)):
        keep_if_near(chain.nearest[at], columns[at], levels[at], sample, x, counts[STEP])
    chain.observed[GAP] = max(chain.observed[GAP], widest_gap(x))


@kernel
def settle(rules: ChainSetup, chain: Chain, proposal: Proposal, energy: float) -> None:
    """Accept or reject. Either way, the state counts once more in every average."""
    counts = chain.counts
    step = chain.counts[STEP]
    excess = difference(rules.moves.beta, proposal, chain.observed[ENERGY], energy)
    is_accepted = proposal.has_moved and excess < proposal.threshold
    if is_accepted:
        for atom in range(len(chain.x)):
            for axis in range(chain.x.shape[1]):
                chain.x[atom, axis] = proposal.x[atom, axis]
        chain.observed[ENERGY] = energy
    counts[ACCEPTED] += is_accepted
    counts[FAILED] += not math.isfinite(energy)
    counts[STUCK] = 0 if is_accepted else counts[STUCK] + 1
    counts[LONGEST] = max(counts[LONGEST], counts[STUCK])
    if not proposal.is_plain:
        counts[NESTED] += 1
        counts[NESTED_ACCEPTED] += is_accepted
        if math.isfinite(excess):
            chain.differences[np.searchsorted(DIFFERENCES, excess)] += 1
            chain.differences[-2] += excess
            chain.differences[-1] += excess**2
        if step % rules.keep_every == 0 and step // rules.keep_every < len(chain.kept):
            kept = chain.kept[step // rules.keep_every]
            flat = proposal.x.reshape(-1)
            for i in range(len(kept)):
                kept[i] = flat[i - 1] if i else energy
    if step < rules.tuning:
        retune(chain.sizes, step, proposal, is_accepted)
    if rules.takes_samples:
        if step % counts[STRIDE] == 0:
            _record(rules, chain)
        count_path(
            rules.pairs,
            rules.coordinates.lattice,
            chain.x.reshape((1, *chain.x.shape)),
            chain.pairs,
        )
    counts[STEP] += 1


@kernel
def steps(rules: ChainSetup, chain: Chain, potential: Potential, count: int) -> int:
    """The whole loop, on a compiled engine. Returns the evaluations made."""
    scratch = np.empty(chain.x.shape)
    evaluations = 0
    if math.isnan(chain.observed[ENERGY]):
        chain.observed[ENERGY] = energy_at(potential, chain.x, scratch)
        evaluations = 1
    for _ in range(count):
        proposal = propose(rules, chain.counts[STEP], chain.x, chain.sizes)
        energy = (
            energy_at(potential, proposal.x, scratch)
            if proposal.has_moved
            else chain.observed[ENERGY]
        )
        settle(rules, chain, proposal, energy)
        evaluations += proposal.has_moved
    return evaluations
