"""From a long run on the guide to the engine's averages.

On a few paths, an average is taken both on the guide and reweighted to the engine. Their noise is
nearly the same, so their difference is precise, and is added to the long run's average.
"""

from collections.abc import Sequence

import numpy as np

from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.statistics.estimates import Estimate, OfMeans, Samples
from drivers.pimd.estimators import Columns
from drivers.pimd.guided import Correction
from farm.basics.arrays import Floats

_MISMATCH = 1.0  # kT: beyond that, rare paths carry the weight, and a sample misses them
_FEW = 15
FEWEST = 4  # paths, for any result at all


class ControlVariate:
    """The paths that were evaluated on both surfaces, with the guide as the control variate.

    <A>_engine = <A>_guide, long run + (<A>_engine - <A>_guide), on those paths
    """

    def __init__(self, columns: Columns, replicas: Sequence[Sequence[Correction]]) -> None:
        self._columns = columns
        series = [done for own in replicas if (done := [c.state for c in own if c.state.size])]
        self.count = sum(map(len, series))
        if self.count < FEWEST:
            return
        rows = np.concatenate(series)  # (paths, guide and engine, columns)
        logs = rows[:, :, -2:]
        weights = np.exp(logs - logs.max(axis=0))
        self.mismatch = float(logs[:, 1, 0].std(ddof=1))
        self.effective = float(np.min(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)))
        values, first = rows[:, :, :-2].copy(), columns.weight
        values[:, :, first] = 1.0
        values[:, :, :first] *= weights[:, :, :1]
        values[:, :, first:] *= weights[:, :, 1:]
        flat = iter(np.concatenate([values, weights[:, :, :1]], axis=2).reshape(self.count, -1))
        blocks = [Blocks.empty(2 * columns.total + 2) for _ in series]
        for own, paths in zip(blocks, series, strict=True):
            for _ in paths:
                add_sample(own, next(flat), 0.0)
        self._samples = Samples(blocks)

    def correction(self, function: OfMeans) -> Estimate:
        """The engine's average less the guide's, on the same paths."""
        first = self._columns.weight

        def difference(means: Floats) -> Floats:
            guide, engine = (
                function(
                    np.hstack([own[:, :first] / own[:, -1:], own[:, first:-1] / own[:, [first]]])
                )
                for own in np.hsplit(means, 2)
            )
            return engine - guide

        return self._samples.estimate(difference)

    def correct(self, on_guide: Estimate, function: OfMeans) -> Estimate:
        """The long run's estimate plus the correction, with the errors of both."""
        change = self.correction(function)
        error = np.hypot(on_guide.error, change.error)
        return on_guide._replace(value=on_guide.value + change.value, error=error)

    def warnings(self) -> list[str]:
        if self.mismatch > _MISMATCH:
            return [
                "The guide is too poor: its error in a path's energy varies by over kT, so the "
                "results and their error bars are unreliable. Give it more training points, use "
                'another, or try guided = "contract".'
            ]
        if self.effective < _FEW:
            return [
                f"The engine's corrections are worth under {_FEW} paths, so the error bars are "
                "rough. Raise steps to extend the run."
            ]
        return []
