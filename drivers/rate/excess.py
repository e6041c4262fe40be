"""What the engine adds to the energy of ring polymers that were sampled on a guide."""

from collections.abc import Callable, Sequence

import numpy as np

from drivers.common.rings.correction import Correction
from drivers.rate.recrossing import Part, Weighted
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
        """The mean, and what each path adds to its error.

        The paths that a ladder's level has seen are a stratum of their own. So it adds no error
        for a miss that is the same on all of them, as that for reactants far apart can be.
        """
        paths = np.arange(len(self.state))
        strata = sum(
            (
                2**level * (paths % stride == stride // 2)
                for level, stride in enumerate(self._strides)
            ),
            np.zeros_like(paths),
        )
        mean, influences = 0.0, np.zeros(len(paths))
        for stratum in np.unique(strata):
            share = np.mean(strata == stratum)
            chosen = paths[(strata == stratum) & self.is_answered]
            excesses, weights = self.state[chosen, 0, 0, 0], self._weights[chosen]
            own = np.average(excesses, weights=weights)
            mean += float(share * own)
            unbiased = np.sqrt(len(chosen) / max(len(chosen) - 1, 1))
            influences[chosen] = unbiased * share * weights / weights.sum() * (excesses - own)
        return mean, influences


def first_order_shift(
    corrections: Sequence[MeanExcess], beta: float, stride: int
) -> tuple[Part, float]:
    """Of ln k, with the second order as an error. Also the spread of the guide's error, in kT.

    Each isotopologue has a correction at the top, and then one in the reactant.
    """
    means, influences = zip(*(one.influences() for one in corrections), strict=True)
    count = min(map(len, influences))
    each = beta * np.reshape([one[:count] for one in influences], (-1, 2, count))
    variances = np.sum(each**2, axis=2) * count  # of one path
    second = (variances[:, 0] - variances[:, 1]) / 2 / (stride * BEADS)
    each[1:] -= each[0]
    second[1:] -= second[0]
    errors = np.sqrt(np.sum(each**2, axis=(1, 2)) + second**2)
    shifts = -beta * np.reshape(means, (-1, 2)) @ [1, -1]
    return Part(shifts, errors), float(np.sqrt(variances.max()))
