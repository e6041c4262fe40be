"""What the engine adds to the energy of ring polymers that were sampled on a guide."""

from collections.abc import Callable

import numpy as np

from drivers.common.rings.correction import Correction
from drivers.rate.recrossing import Weighted
from farm.basics.arrays import Floats
from farm.scheduling.requests import Results
from farm.scheduling.surfaces import Surface

BEADS = 4  # of each path, that the engine gets


class MeanExcess(Correction):
    """The engine's energy on a few beads of each path, less the guide's.

    Two reactants are taken apart for the engine, so that it removes their interaction too.
    """

    needs_gradients = False

    def __init__(
        self, sampled: Weighted, guide: Surface, apart: Callable[[Floats], Floats]
    ) -> None:
        super().__init__(1, 1)
        self.length = 0
        order = np.random.default_rng(0).permutation(len(sampled.paths))
        beads = np.unique(np.arange(BEADS) * sampled.paths.shape[1] // BEADS)
        self._beads = sampled.paths[order][:, beads]
        self._weights = sampled.weights[order]
        self._guide = guide
        self._apart = apart

    def _paths_so_far(self) -> int:
        return min(self.length, len(self._beads))

    def geometries(self, path: int) -> Floats:
        return self._apart(self._beads[path])

    def _rows_of(self, path: int, excess: Results) -> Floats:
        there, here = map(self._guide.evaluate, (self.geometries(path), self._beads[path]))
        return np.full((1, 2, 1), np.mean(excess.energies + there.energies - here.energies))

    def influences(self) -> tuple[float, Floats]:
        """The mean, and what each path adds to its error."""
        weights = self._weights[: len(self.state)] * self.is_answered
        excesses = np.where(self.is_answered, self.state[:, 0, 0, 0], 0.0)
        mean = float(np.average(excesses, weights=weights))
        return mean, weights / weights.sum() * (excesses - mean)
