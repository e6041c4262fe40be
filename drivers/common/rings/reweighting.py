"""From a long run on the guide to the engine's averages.

On a few paths, an average is taken both on the guide and reweighted to the engine. Their noise is
nearly the same, so their difference is precise, and is added to the long run's average.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.common.statistics.estimates import Estimate, OfMeans, variance_of_sum
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry.system import System

_MISMATCH = 1.0  # kT: beyond that, rare paths carry the weight, and a sample misses them
_PARTIAL_MISMATCH = 0.5
_FEW = 15
_GUIDE, _ENGINE = range(2)
# If the engine sees only a sample of a path's beads, the changes of its weight and of its value
# share that sample's noise, so their product is too large. With control variates it is nearly all
# noise. For a plain estimator the truth lies between none and all of it, which joins the error bar.
EXACT, PLAIN, WITH_VARIATES = 1.0, 0.5, 0.0
FEWEST = 3  # paths, for any result at all


def relative_error_of(mismatch: float, system: System) -> float:
    """The guide's relative error, mismatch / sqrt(atoms), in a cell that is too large to reweight.

    Otherwise it is 0.

    The mismatch grows as the root of the number of atoms, and soon a few paths have all the weight.
    But the weights' first order gives a correction whose noise does not grow, and the next order is
    smaller than that by the guide's relative error at each atom, which does not grow either.
    """
    is_too_large = system.cell is not None and mismatch > _PARTIAL_MISMATCH
    return mismatch / len(system.symbols) ** 0.5 if is_too_large else 0.0


def path_weights(logs: Floats, to_first_order: bool) -> Floats:
    """From an array (paths, guide and engine, ...) of logarithms. They add up to 1 over paths."""
    weights = np.exp(logs - logs.max(axis=0))
    weights /= weights.sum(axis=0)
    if to_first_order:
        change = logs[:, 1] - logs[:, 0]
        weights[:, 1] = weights[:, 0] * (1 + change - (weights[:, 0] * change).sum(axis=0))
    return np.asarray(weights)


def second_order(relative_error: float, correction: Any, quantum: Any) -> Any:
    """The error that a correction to first order leaves: e |correction| + e^2 |quantum| / 8.

    The second term is the next order of a frequency, which goes as the root of the force constant.
    """
    return relative_error * abs(correction) + relative_error**2 / 8 * abs(quantum)


class Reweighting:
    """The paths that were evaluated on both surfaces, with the guide as the control variate.

        <A>_engine = <A>_guide, long run + (<A>_engine - <A>_guide), on those paths

    Each replica is an array (paths, rings, guide and engine, columns), whose last two columns are
    log weights. The columns before `first` take the first weight, and the others the second.

    The engine changes both a path's weight and its value. `product` is the share of the product of
    those two changes that counts: EXACT, or for a sample of each path's beads one of the others.
    """

    def __init__(
        self, first: int, replicas: Sequence[Floats], system: System, product: float = EXACT
    ) -> None:
        self._product = product
        self._lengths = [len(replica) for replica in replicas if len(replica)]
        self.count = sum(self._lengths)
        if self.count < FEWEST:
            return
        rows = np.concatenate(replicas).swapaxes(1, 2)
        self._values = rows[..., :-2]
        logs = rows[..., -2:]
        self.mismatch = float(logs[:, 1, :, 0].std(axis=0, ddof=1).max())  # in kT
        self.relative_error = relative_error_of(self.mismatch, system)
        weights = path_weights(logs, self.relative_error > 0)
        self.effective = float(np.min(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)))
        orders = (np.arange(self._values.shape[-1]) >= first).astype(int)
        self._weights = weights[..., orders]
        self._weights = self._weights[:, [_GUIDE, _ENGINE, _GUIDE, _ENGINE]]
        self._values = self._values[:, [_GUIDE, _GUIDE, _ENGINE, _ENGINE]]

    @np.errstate(all="ignore")
    def correction(self, function: OfMeans) -> tuple[Floats, Floats]:
        """The engine's average less the guide's, and its error by the jackknife over the paths.

        `function` gets the columns of one ring after those of another. The error is that of
        independent paths, or more if successive ones are seen to be correlated.
        """

        def difference(means: Floats, share: float = self._product) -> Floats:
            guide, reweighted, revalued, both = means.reshape(len(means), 4, -1).swapaxes(0, 1)
            apart = reweighted + revalued - guide
            return function(apart + share * (both - apart)) - function(guide)

        means = (self._weights * self._values).sum(axis=0, keepdims=True)
        # To first order an engine's weight may reach 1, so then the guide's says what is left.
        left = 1 - (self._weights[:, :1] if self.relative_error else self._weights)
        without = difference(means + self._weights * (means - self._values) / left)
        influences = (without.mean(axis=0) - without) * (self.count - 1) / self.count
        independent = np.sum(influences**2, axis=0) * self.count / (self.count - 1)
        correlated = variance_of_sum(np.split(influences, np.cumsum(self._lengths)[:-1]))
        change = difference(means)[0]
        doubt = difference(means, EXACT)[0] - change if self._product == PLAIN else 0.0
        return change, np.sqrt(np.maximum(independent, correlated) + doubt**2)

    def correct(self, on_guide: Estimate, function: OfMeans, quantum: Any = 0.0) -> Estimate:
        """The long run's estimate plus the correction, with the errors of both.

        `quantum` is the part of the estimate that comes from the quantum nature of the nuclei.
        """
        change, error = self.correction(function)
        remainder = second_order(self.relative_error, change, quantum)
        return on_guide._replace(
            value=on_guide.value + change,
            error=np.sqrt(on_guide.error**2 + error**2 + remainder**2),
        )

    def warnings(self, is_partial: bool, alike: int = 1) -> list[str]:
        """`is_partial` says that only some beads were evaluated. `alike` such runs are averaged."""
        if found := mismatch_warnings(self.mismatch, is_partial, self.relative_error):
            return found
        if alike * self.effective < _FEW:
            return [
                explained(
                    "few-corrections",
                    f"The engine's corrections are worth under {_FEW} paths, so the error bars are "
                    "rough. Raise steps to extend the run.",
                )
            ]
        return []


def mismatch_warnings(mismatch: float, is_partial: bool, relative_error: float) -> list[str]:
    if relative_error:  # then the error bars include what the correction leaves
        return []
    if is_partial and mismatch > _PARTIAL_MISMATCH:
        return [
            explained(
                "poor-guide",
                "The guide is too poor to be corrected from a few beads of each path, so the "
                "results may be off by more than their error bars. Give it more training points.",
            )
        ]
    if mismatch > _MISMATCH:
        return [
            explained(
                "poor-guide",
                "The guide is too poor: its error in a path's energy varies by over kT, so the "
                "results and their error bars are unreliable. Give it more training points, use "
                'another, or try guided = "contract".',
            )
        ]
    return []
