"""A path that was sampled on a guide, and what the engine's evaluations make of it."""

import numpy as np

from drivers.common.paths.columns import measure
from drivers.common.paths.dynamics import Ring
from drivers.common.paths.local import fourth_order_gradients, fourth_order_shares
from drivers.common.paths.quiet import Paths, combined
from drivers.common.paths.variates import Neighbourhoods
from drivers.common.structure.coordinates import add_path_means
from farm.basics.arrays import Floats, Integers
from farm.kernels.potential import Potential, predict
from farm.scheduling.requests import Results


def chosen_beads(path: Floats, count: int | None) -> Integers:
    """The indices of so many evenly spaced beads, or of all."""
    count = min(count or len(path), len(path))
    return np.arange(count) * len(path) // count


class Snapshot:
    """Each method gives a row for the guide and one for the engine, which end in two log weights.

    The first weight leads to that surface's distribution, and the second on to fourth order.
    `results` are the engine's on `chosen_beads`. If those are not all, each stands for its
    neighbours too, which is exact to first order in the guide's error.
    """

    def __init__(self, ring: Ring, guide: Potential, path: Floats, results: Results) -> None:
        self._ring, self._guide, self._path = ring, guide, path
        energies, gradients = predict(guide, path)
        chosen = chosen_beads(path, len(results.energies))
        scale, change = len(path) / len(chosen), np.zeros(path.shape)
        change[chosen] = results.gradients - gradients[chosen]
        self._excess = float(np.mean(results.energies - energies[chosen]))
        self._energies = energies.mean() + np.array([0.0, self._excess])
        self._gradients = np.array([gradients, gradients + scale * change])
        squares = gradients**2, gradients**2 + scale * change * (2 * gradients + change)
        self._shares = fourth_order_shares(ring, np.array(squares))

    def _with_weights(self, rows: Floats, sampled_excess: float = 0.0) -> Floats:
        first = -self._ring.beta * np.array([0.0, self._excess - sampled_excess])
        return np.column_stack([rows, first, first - self._ring.beta * self._shares.sum(axis=1)])

    def plain_rows(self, sampled_excess: float) -> Floats:
        """The paper's estimators. The path was drawn on the guide plus `sampled_excess`."""
        ring, path, columns = self._ring, self._path, self._ring.columns
        rows, centroids = np.zeros((2, columns.total)), path.mean(axis=0)
        rows[:, columns.potential] = self._energies
        for row, gradients, shares in zip(rows, self._gradients, self._shares, strict=True):
            add_path_means(ring.coordinates, path, row, columns.coordinates)
            measure(columns, ring.masses, ring.beta, path, centroids, gradients, shares, row)
        return self._with_weights(rows, sampled_excess)

    def quiet_rows(self, pairs: Neighbourhoods, coefficients: list[list[Floats]]) -> Floats:
        """The quiet estimators, in the columns that quiet.py gives them.

        The engine's Hessian is not needed. The estimators take the gradient of the guide's
        fourth-order term, and the primitive estimator makes up for the difference exactly.
        """
        ring, paths, gradients = self._ring, np.array([self._path] * 2), self._gradients
        batch = Paths(ring, pairs, self._guide, paths)
        stiffening = fourth_order_gradients(ring, self._guide, paths[:1], gradients[:1])
        second = combined(batch.columns(gradients, 2), coefficients[0])
        fourth = combined(batch.columns(gradients + stiffening, 4), coefficients[1])
        more = ring.beta * (self._shares - self._shares[0]).sum(axis=1, keepdims=True)
        fourth += self._shares - (batch.local.primitive() - fourth) * np.expm1(more)
        return self._with_weights(np.column_stack([second, np.zeros(2), fourth]))
