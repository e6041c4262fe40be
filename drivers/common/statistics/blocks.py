"""Sums of a run's samples in a fixed number of blocks, so that memory does not grow.

When the blocks are full, neighbours merge. Their content after n samples is the same however long
the run will be, so an extended run equals one that was long from the start.
"""

import math
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel


class Blocks(NamedTuple):
    """Columns: the plain ones; then, if any are weighted, the weight and those."""

    sums: Floats  # (blocks, columns)
    counts: Integers  # the samples so far, and the samples in a full block
    moments: Floats  # of each plain column: its first sample, and the squared distances from that
    weights: Floats  # the logarithm that weights are relative to, and the sum of their squares

    @classmethod
    def empty(cls, plain: int, weighted: int = 0, blocks: int = 512) -> "Blocks":
        columns = plain + weighted + (weighted > 0)
        return cls(
            np.zeros((blocks, columns)),
            np.array([0, 1], dtype=np.int64),
            np.zeros((2, plain)),
            np.array([-np.inf, 0.0]),
        )


def blocks_each(walkers: int, most: int = 512) -> int:
    """Many independent walkers need few blocks each, which keeps their checkpoint small."""
    return 2 * max(1, min(most // 2, 4 * most // walkers))


@kernel
def next_row(sums: Floats, counts: Integers) -> int:
    """Count a sample, and return the block that it belongs to."""
    if counts[0] == len(sums) * counts[1]:
        for row in range(len(sums)):
            for column in range(sums.shape[1]):
                is_kept = 2 * row < len(sums)
                pair = sums[2 * row, column] + sums[2 * row + 1, column] if is_kept else 0.0
                sums[row, column] = pair
        counts[1] *= 2
    counts[0] += 1
    return int((counts[0] - 1) // counts[1])


@kernel
def add_sample(blocks: Blocks, values: Floats, log_weight: float) -> None:
    """`values` has one entry for each column. The weight's own entry is ignored."""
    sums, counts, moments, weights = blocks
    row = next_row(sums, counts)
    plain = moments.shape[1]
    columns = sums.shape[1]
    for column in range(plain):
        if counts[0] == 1:
            moments[0, column] = values[column]
        moments[1, column] += (values[column] - moments[0, column]) ** 2
        sums[row, column] += values[column]
    if columns == plain or log_weight == -math.inf:
        return
    if log_weight > weights[0]:  # the largest weight is kept at 1, so none overflows
        shrink = math.exp(weights[0] - log_weight)
        for earlier in range(row + 1):
            for column in range(plain, columns):
                sums[earlier, column] *= shrink
        weights[0], weights[1] = log_weight, weights[1] * shrink**2
    weight = math.exp(log_weight - weights[0])
    weights[1] += weight**2
    sums[row, plain] += weight
    for column in range(plain + 1, columns):
        sums[row, column] += weight * values[column]
