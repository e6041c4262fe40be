"""A path that was sampled on a guide, and what the engine's evaluations make of it."""

import numpy as np

from drivers.common.rings.columns import measure
from drivers.common.rings.control_variates import PathBatch, combined
from drivers.common.rings.dynamics import Ring
from drivers.common.rings.local import (
    fourth_order_factor,
    fourth_order_gradients,
    fourth_order_shares,
)
from drivers.common.rings.pair_variates import Neighbourhoods
from drivers.common.structure.coordinates import add_path_means
from farm.basics.arrays import Floats
from farm.kernels.potential import Potential, predict
from farm.scheduling.requests import Results

_DISPLACEMENT = 0.01  # of the free ring's size: under 0.01 bohr for H at 300 K


class Snapshot:
    """A path, of which the engine evaluates all beads, or so many evenly spaced ones.

    Then each of those stands for its neighbours too, which is exact to first order in the guide's
    error. `with_curvature` has the first evaluated a step along its acceleration too, which gives
    the gradient of the engine's fourth-order term.
    """

    def __init__(
        self, ring: Ring, guide: Potential, path: Floats, beads: int | None, with_curvature: bool
    ) -> None:
        self.ring = ring
        self.guide = guide
        self.path = path
        count = min(beads or len(path), len(path))
        self.chosen = np.arange(count) * len(path) // count
        self.geometries = path[self.chosen]
        self.step = 0.0
        if with_curvature and count < len(path):
            gradient = predict(guide, path[:1])[1]
            acceleration = gradient / ring.masses.values[:, None]
            size = np.sqrt(np.sum(gradient * acceleration)) + 1e-30
            self.step = _DISPLACEMENT * np.sqrt(ring.beta) / size
            self.geometries = np.concatenate([self.geometries, path[:1] + self.step * acceleration])


class Corrected:
    """A path's estimators, in a row for the guide and one for the engine.

    Each row ends in two log weights. The first leads to that surface's distribution, and the
    second on to fourth order.
    `excess` is the engine's results less the guide's, on the snapshot's geometries.
    """

    def __init__(self, snapshot: Snapshot, excess: Results) -> None:
        ring = snapshot.ring
        guide = snapshot.guide
        path = snapshot.path
        chosen = snapshot.chosen
        self._snapshot = snapshot
        self._ring = ring
        self._path = path
        self._excess_gradients = excess.gradients
        energies, gradients = predict(guide, path)
        scale = len(path) / len(chosen)
        change = np.zeros(path.shape)
        change[chosen] = excess.gradients[: len(chosen)]
        self._excess = float(np.mean(excess.energies[: len(chosen)]))
        self._energies = energies.mean() + np.array([0.0, self._excess])
        self._gradients = np.array([gradients, gradients + scale * change])
        squares = gradients**2, gradients**2 + scale * change * (2 * gradients + change)
        self._shares = fourth_order_shares(ring, np.array(squares))

    def _with_weights(self, rows: Floats, sampled_excess: float = 0.0) -> Floats:
        first = -self._ring.beta * np.array([0.0, self._excess - sampled_excess])
        return np.column_stack([rows, first, first - self._ring.beta * self._shares.sum(axis=1)])

    def plain_rows(self, sampled_excess: float) -> Floats:
        """The paper's estimators. The path was drawn on the guide plus `sampled_excess`."""
        ring = self._ring
        path = self._path
        columns = self._ring.columns
        rows = np.zeros((2, columns.total))
        centroids = path.mean(axis=0)
        rows[:, columns.potential] = self._energies
        for row, gradients, shares in zip(rows, self._gradients, self._shares, strict=True):
            add_path_means(ring.coordinates, path, row, columns.coordinates)
            measure(columns, ring.masses, ring.beta, path, centroids, gradients, shares, row)
        return self._with_weights(rows, sampled_excess)

    def control_variate_rows(
        self, pairs: Neighbourhoods, coefficients: list[list[Floats]]
    ) -> Floats:
        """The estimators of control_variates.py, in the columns that it gives them.

        The gradient of the fourth-order term is 2 c H g / m. Where the engine's H is not known, the
        guide's term stands in, and the primitive estimator makes up for the difference exactly.
        """
        ring = self._ring
        paths = np.array([self._path] * 2)
        gradients = self._gradients
        guide = self._snapshot.guide
        step = self._snapshot.step
        beads = len(self._path)
        batch = PathBatch(ring, pairs, guide, paths)
        on_guide = gradients[[0, 0]]
        stiffening = fourth_order_gradients(
            ring, guide, paths, on_guide, gradients if step else on_guide
        )
        if step:
            ends = self._excess_gradients[[0, -1]]
            stiffening[1, 0] += (
                2 * beads * fourth_order_factor(beads, ring.beta) * (ends[1] - ends[0]) / step
            )
        second = combined(batch.columns(gradients, 2), coefficients[0])
        fourth = combined(batch.columns(gradients + stiffening, 4), coefficients[1])
        if not step:
            more = ring.beta * (self._shares - self._shares[0]).sum(axis=1, keepdims=True)
            fourth -= (batch.local.primitive() - fourth) * np.expm1(more)
        return self._with_weights(np.column_stack([second, np.zeros(2), fourth + self._shares]))
