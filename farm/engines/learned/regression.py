"""Bayesian least squares, with the priors' widths learned from the data (MacKay, 1992)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from farm.basics.arrays import Floats, Integers

_CONDITION = 1e-12  # the least penalty on a weight, as a share of its place in the normal matrix
_FIRST_PENALTY = 1e-5
PRUNINGS, _KEPT = 3, 0.75  # the usual passes that drop columns, and the share that each keeps
_CHEAP = 3500  # columns, up to which as many passes that only learn the priors come first


class Normal:
    """The normal equations, summed up block by block so that the rows need not be kept."""

    def __init__(self, columns: int) -> None:
        self.matrix = np.zeros((columns, columns), order="F")  # its upper triangle
        self.vector = np.zeros(columns)
        self.square = 0.0
        self.count = 0

    def add(self, rows: Floats, targets: Floats, sign: float) -> None:
        """With a sign of -1, weight is taken from rows that were added before."""
        self.matrix = blas.dsyrk(sign, rows.T, 1.0, self.matrix, overwrite_c=True)
        self.vector += sign * targets @ rows
        self.square += sign * float(targets @ targets)
        self.count += len(rows) * (sign > 0)


class Posterior(NamedTuple):
    kept: Integers  # the columns that are worth their cost
    weights: Floats
    root: Floats  # upper triangular: the weights' covariance is noise^2 root root^T
    noise: float


def _posterior(normal: Normal, kept: Integers, penalties: Floats) -> tuple[Posterior, Floats]:
    """Also each weight's variance over noise^2."""
    diagonal = normal.matrix.diagonal()[kept]
    for safety in _CONDITION * 10.0 ** np.arange(12):
        penalties[:] = np.maximum(penalties, safety * diagonal)
        matrix = normal.matrix.T[np.ix_(kept, kept)].T
        np.fill_diagonal(matrix, diagonal + penalties)
        factor, failure = lapack.dpotrf(matrix, overwrite_a=True)
        if not failure:
            break
    weights = linalg.cho_solve((factor, False), normal.vector[kept], check_finite=False)
    root = lapack.dtrtri(factor, overwrite_c=True)[0]
    variances = np.einsum("ij,ij->i", root, root)
    # The squared residuals and the prior's penalty together have a degree of freedom for each row.
    left = max(normal.square - weights @ normal.vector[kept], 1e-12 * normal.square, 1e-30)
    return Posterior(kept, weights, root, float(np.sqrt(left / normal.count))), variances


def regress(
    normal: Normal, widths: Floats, groupings: Sequence[Integers], costs: Floats, prunings: int
) -> Posterior:
    """Fit, learn how large the weights of each group are, and drop the columns that matter least.

    `widths` are the priors' relative sizes at the start, and each grouping gives each column a
    label. A column whose cost is 0 is always kept, and its prior stays as wide as it is at least.
    """
    kept = np.arange(len(widths))
    penalties = _FIRST_PENALTY / widths**2
    for number in range(prunings - PRUNINGS * (1 + (len(widths) <= _CHEAP)), prunings):
        found, variances = _posterior(normal, kept, penalties)
        weights = found.weights
        noise = found.noise
        del found
        determined = 1 - penalties * variances
        sizes = (weights / noise) ** 2
        for labels in (np.zeros(len(widths), int), *groupings):
            of_kept = labels[kept]
            factors = (np.bincount(of_kept, determined) + 1) / (
                np.bincount(of_kept, penalties * sizes) + 1
            )
            penalties = penalties * factors[of_kept]
        penalties = np.where(
            costs[kept], penalties, np.minimum(penalties, _FIRST_PENALTY / widths[kept] ** 2)
        )
        if number >= 0 and normal.count > len(kept):
            with np.errstate(divide="ignore", invalid="ignore"):
                worth = np.where(costs[kept], sizes / variances / costs[kept], np.inf)
            count = max(round(_KEPT * len(kept)), np.sum(costs == 0))
            best = np.sort(np.argsort(-worth, kind="stable")[:count])
            kept, penalties = kept[best], penalties[best]
    return _posterior(normal, kept, penalties)[0]
