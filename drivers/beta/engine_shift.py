"""What the engine changes in a series' value, from its paths on the guide."""

from functools import partial

import numpy as np

from drivers.beta.series import Series
from drivers.common.guides.audit import NOTICEABLE, stands_out
from drivers.common.rings.correction import RingCorrection
from drivers.common.rings.polymer import RingPolymer
from drivers.common.rings.reweighting import EXACT, FEWEST, WITH_VARIATES, Reweighting
from drivers.common.rings.snapshots import Corrected
from farm.basics.arrays import Floats, Integers
from farm.kernels.potential import Potential

_BEADS = 4  # of each path that goes to the engine
FOR_EACH_PATH = _BEADS + 1  # evaluations, since one bead is also displaced
_OUTLIER = 12.0  # times the usual miss of a path's energy


def _estimators(atoms: Integers, polymer: RingPolymer, path: int, corrected: Corrected) -> Floats:
    """The mean kinetic energy of these atoms at fourth order, and the log weights."""
    assert polymer.pairs is not None
    rows = corrected.control_variate_rows(polymer.pairs, polymer.state.coefficients[path])
    kinetic = rows[:, rows.shape[1] // 2 + atoms].mean(axis=1)
    return np.column_stack([kinetic, rows[:, -2:]])


class EngineShift(RingCorrection):
    """`share` is the engine's evaluations for each geometry, which a ladder lowers."""

    def __init__(self, series: Series, guide: Potential, share: float) -> None:
        super().__init__(series.polymers, guide, _BEADS, partial(_estimators, series.atoms), 3)
        self.cost = share * FOR_EACH_PATH * len(series.polymers)  # the evaluations for each path
        self._factors = series.factors

    def reweighting(self) -> Reweighting:
        product = WITH_VARIATES if self.is_partial else EXACT
        return Reweighting(0, [self.rows], self.polymers[0].system, product)

    def estimate(self) -> tuple[float, float, float]:
        """The engine's value less the guide's, its error, and the guide's relative error."""
        reweighting = self.reweighting()
        change, error = reweighting.correction(lambda means: means @ self._factors[:, None])
        return float(change[0]), float(error[0]), reweighting.relative_error

    def outlier(self) -> int | None:
        """A path whose energy the guide misses by far more than that of the others."""
        if len(self.rows) < FEWEST:
            return None
        logs = self.state[:, :, 1, 1]
        misses = np.nan_to_num(np.abs(logs - np.nanmedian(logs, axis=0)))
        is_far = stands_out(misses, _OUTLIER, NOTICEABLE)
        return int(misses.max(axis=1).argmax()) if is_far else None
