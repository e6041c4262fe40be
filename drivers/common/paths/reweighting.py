"""From a long run on the guide to the engine's averages.

On a few paths, an average is taken both on the guide and reweighted to the engine. Their noise is
nearly the same, so their difference is precise, and is added to the long run's average.
"""

from collections.abc import Sequence

import numpy as np

from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.statistics.estimates import Estimate, OfMeans, Samples
from farm.basics.arrays import Floats

_MISMATCH = 1.0  # kT: beyond that, rare paths carry the weight, and a sample misses them
_PARTIAL_MISMATCH = 0.5
_FEW = 15
FEWEST = 4  # paths, for any result at all


class ControlVariate:
    """The paths that were evaluated on both surfaces, with the guide as the control variate.

    <A>_engine = <A>_guide, long run + (<A>_engine - <A>_guide), on those paths
    """

    def __init__(self, first: int, replicas: Sequence[Sequence[Floats]]) -> None:
        """Each path has a row for the guide and one for the engine, which end in two log weights.

        The columns before `first` take the first weight, and those after it the second.
        """
        self._first, series = first, [own for own in replicas if own]
        self.count = sum(map(len, series))
        if self.count < FEWEST:
            return
        rows = np.concatenate(series)  # (paths, guide and engine, columns)
        logs = rows[:, :, -2:]
        weights = np.exp(logs - logs.max(axis=0))
        self.mismatch = float(logs[:, 1, 0].std(ddof=1))
        self.effective = float(np.min(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)))
        values = rows[:, :, :-2].copy()
        values[:, :, first] = 1.0
        values[:, :, :first] *= weights[:, :, :1]
        values[:, :, first:] *= weights[:, :, 1:]
        flat = iter(np.concatenate([values, weights[:, :, :1]], axis=2).reshape(self.count, -1))
        blocks = [Blocks.empty(2 * values.shape[2] + 2) for _ in series]
        for own, paths in zip(blocks, series, strict=True):
            for _ in paths:
                add_sample(own, next(flat), 0.0)
        self._samples = Samples(blocks)

    def correction(self, function: OfMeans) -> Estimate:
        """The engine's average less the guide's, on the same paths."""
        first = self._first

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

    def warnings(self, is_partial: bool, alike: int = 1) -> list[str]:
        """`is_partial` says that only some beads were evaluated. `alike` such runs are averaged."""
        if found := mismatch_warnings(self.mismatch, is_partial):
            return found
        if alike * self.effective < _FEW:
            return [
                f"The engine's corrections are worth under {_FEW} paths, so the error bars are "
                "rough. Raise steps to extend the run."
            ]
        return []


def mismatch_warnings(mismatch: float, is_partial: bool) -> list[str]:
    if is_partial and mismatch > _PARTIAL_MISMATCH:
        return [
            "The guide is too poor to be corrected from a few beads of each path, so the results "
            "may be off by more than their error bars. Give it more training points."
        ]
    if mismatch > _MISMATCH:
        return [
            "The guide is too poor: its error in a path's energy varies by over kT, so the "
            "results and their error bars are unreliable. Give it more training points, use "
            'another, or try guided = "contract".'
        ]
    return []
