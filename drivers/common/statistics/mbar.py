"""Averages over chains under different restraints, by MBAR (Shirts and Chodera, 2008).

An average comes with each block's influence on it, which includes that on the ensembles' relative
weights. Influences combine linearly, so the error of any function of averages follows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, softmax

from drivers.common.statistics.estimates import variance_of_sum
from farm.basics.arrays import Floats

_BLOCKS = 256  # of one chain, at most


class Average(NamedTuple):
    """Weighted means, and what each block of samples contributes to their errors."""

    value: Floats  # (quantities,)
    influence: Floats  # (blocks, quantities)


class Mbar:
    """The weights that turn samples from biased ensembles into the unbiased distribution.

        w_n = 1 / sum_k N_k exp(f_k - bias_nk),  where  exp(-f_k) = sum_n w_n exp(-bias_nk)

    `lengths` counts the samples of each chain of each ensemble. `bias` is (samples, ensembles), in
    kT.
    """

    def __init__(self, lengths: Sequence[Sequence[int]], bias: Floats) -> None:
        counts = np.array([sum(length) for length in lengths], dtype=float)
        self._shares, self.weights, self._levels = _solve(bias, counts)
        overlap = np.einsum("nj,nk->jk", self._shares, self._shares)
        self._response = np.zeros((1, 1))  # of the ensembles' free energies to the samples
        if len(counts) > 1:
            self._response = np.linalg.pinv(np.diag(counts) - overlap, 1e-11)
        self.is_connected = connected_components(overlap > 2)[0] == 1
        self._overlap = overlap
        self._chains: list[list[slice]] = []
        block_of = []
        blocks = 0
        for of_ensemble in lengths:
            self._chains.append([])
            for length in of_ensemble:
                count = min(length, _BLOCKS)
                block_of.append(blocks + np.arange(length) * count // length)
                self._chains[-1].append(slice(blocks, blocks := blocks + count))
        rows = np.concatenate(block_of)
        self._sum: Any = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        self._sizes = np.bincount(rows)[:, None]
        self._by_block = self._sum @ self._shares

    def average(self, values: Any) -> Average:
        """The unbiased means of `values`, which is (samples, quantities) and may be sparse."""
        weighted = sparse.diags_array(self.weights) @ sparse.csr_array(values)
        mean = weighted.sum(axis=0)
        direct = (self._sum @ weighted).toarray() - np.outer(self._sum @ self.weights, mean)
        totals = np.einsum("n,nk->k", self.weights, self._shares)
        by_ensemble = (weighted.T @ self._shares).T - np.outer(totals, mean)
        return Average(mean, direct + self._by_block @ self._response @ by_ensemble)

    def relative_weights(self, bias: Floats) -> Floats:
        """The weights of other samples from the same ensembles, up to a common factor."""
        return np.asarray(softmax(-logsumexp(self._levels - bias, axis=1)))

    def strays(self) -> list[int]:
        """The ensembles whose samples are not where the others say that they should be."""
        by_block = self._by_block
        found = []
        for index, chains in enumerate(self._chains):
            its_blocks = slice(chains[0].start, chains[-1].stop)
            count = self._sizes[its_blocks].sum()
            miss = np.abs(by_block[its_blocks].sum(axis=0) - self._overlap[index])
            if np.any(miss > 6 * np.sqrt(self._variance(chains, by_block)) + 0.01 * count + 20):
                found.append(index)
        return found

    def _variance(self, chains: list[slice], influence: Floats) -> Floats:
        its_blocks = slice(chains[0].start, chains[-1].stop)
        if its_blocks.stop - its_blocks.start < 2:
            return np.full(influence.shape[1], np.nan)
        level = influence[its_blocks].sum(axis=0) / self._sizes[its_blocks].sum()
        return variance_of_sum([influence[c] - level * self._sizes[c] for c in chains])

    def error(self, influence: Floats) -> Floats:
        """The standard errors of the quantities that have these influences."""
        return np.asarray(np.sqrt(sum(self._variance(chain, influence) for chain in self._chains)))


def _solve(bias: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Each ensemble's share of each sample, the weights, and ln N_k + f_k, by Newton's method."""

    def state(free: Floats) -> tuple[float, Floats, Floats]:
        exponents = np.log(counts) + free - bias
        top = exponents.max(axis=1)
        terms = np.exp(exponents - top[:, None])
        logs = top + np.log(terms.sum(axis=1))
        return float(logs.sum() - counts @ free), terms / terms.sum(axis=1)[:, None], logs

    free = np.zeros(len(counts))
    cost, shares, logs = state(free)
    for _ in range(200):
        filled = shares.sum(axis=0)
        if np.abs(filled / counts - 1).max() < 1e-8:
            break
        curvature = np.diag(filled + 1e-7) - np.einsum("nj,nk->jk", shares, shares)
        step = np.linalg.solve(curvature, counts - filled)
        step /= max(1, np.abs(step).max() / 4)
        while (trial := state(free + step))[0] > cost + 1e-7:
            step /= 2
        free = free + step
        cost, shares, logs = trial
    weights = np.exp(logs.min() - logs)
    return shares, weights / weights.sum(), np.log(counts) + free


def correlation_time(chains: Sequence[Floats]) -> tuple[float, float]:
    """1/2 + the sum of the autocorrelation function, in Sokal's window, and its error."""
    mean = np.concatenate(chains).mean()
    length = min(map(len, chains))
    power = sum(np.abs(np.fft.rfft(chain[:length] - mean, 2 * length)) ** 2 for chain in chains)
    covariance = np.fft.irfft(power)[:length]
    if length < 2 or covariance[0] <= length * (1e-10 * mean) ** 2:
        return np.nan, np.nan
    times = np.cumsum(covariance / covariance[0]) - 0.5
    is_wide = np.arange(length) >= 10 * times
    window = int(is_wide.argmax()) if is_wide.any() else length - 1
    time = max(0.5, times[window] if is_wide.any() else times.max())
    return float(time), float(time * np.sqrt(2 * (2 * window + 1) / (length * len(chains))))
