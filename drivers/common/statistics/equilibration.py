"""Finding where a run has reached equilibrium, for a job that gives no `equilibration`.

The start is left out for as long as its squared distance from the second half's level exceeds the
noise there, as in the marginal standard error rule (White, 1997). That rule always cuts a little,
which makes error bars too small. So here a start stays unless it could bias the mean.
"""

import math
from collections.abc import Sequence

import numpy as np

from drivers.common.statistics.blocks import Blocks
from farm.basics.arrays import Floats

_MOST_BINS = 256
_ALLOWED = 4.0  # times the noise's variance, for each bin
# What the start must have beyond that: a part for chance, and a share of the whole run's variance.
_BY_CHANCE, _OF_THE_WHOLE = 12.0, 0.05
_TAIL = 2  # so many times the visible transient is left out


def unequilibrated_share(replicas: Sequence[Floats]) -> float:
    """Of these series, each an array (samples, quantities). It is at most a half."""
    bins = min(_MOST_BINS, *map(len, replicas))
    if bins < 2:
        return 0.0
    means = np.array([_binned(series, bins) for series in replicas])
    late = means[:, bins // 2 :]
    if late[..., 0].size < 8:
        return 0.0
    level = late.mean(axis=(0, 1))
    noise = late.var(axis=(0, 1)) / len(replicas) + (1e-12 * level) ** 2 + 1e-300
    scores = (means[:, : bins // 2].mean(axis=0) - level) ** 2 / noise
    excess = np.cumsum(np.nan_to_num(scores) - _ALLOWED, axis=0)
    matters = excess.max(axis=0) > _BY_CHANCE + _OF_THE_WHOLE * bins
    length = (1 + excess.argmax(axis=0))[matters].max(initial=0)
    return min(0.5, _TAIL * int(length) / bins)


def _binned(series: Floats, bins: int) -> Floats:
    edges = np.arange(bins + 1) * len(series) // bins
    return np.asarray(np.add.reduceat(series, edges[:-1]) / np.diff(edges)[:, None])


def block_means(blocks: Blocks) -> Floats:
    """Of the plain columns, in each block that is full."""
    count, size = blocks.counts
    return np.asarray(blocks.sums[: count // size, : blocks.moments.shape[1]] / size)


def without_start(blocks: Blocks, share: float) -> Blocks:
    """Without the blocks that this share of the samples reaches into, unless that is all.

    Sums of squares are not kept by block, so the scatter within each is taken to be the same.
    """
    count, size = blocks.counts
    sizes = np.diff(np.append(np.arange(0, count, size), count))
    if not (first := min(math.ceil(share * count / size), len(sizes) - 1)) > 0:
        return blocks
    sums = blocks.sums[: len(sizes)]
    left = sizes[first:].sum()
    origin, squares = blocks.moments
    plain = len(origin)
    between = sizes[:, None] * (sums[:, :plain] / sizes[:, None] - origin) ** 2
    within = (squares - between.sum(axis=0)) * left / count
    weights = blocks.weights.copy()
    if sums.shape[1] > plain:
        of_blocks = sums[:, plain] ** 2 / sizes
        weights[1] *= of_blocks[first:].sum() / (of_blocks.sum() + 1e-300)
    moments = np.array([origin, within + between[first:].sum(axis=0)])
    return Blocks(sums[first:], np.array([left, size]), moments, weights)
