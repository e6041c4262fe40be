"""The part of each chain that is in equilibrium."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.rates.layout import Layout
from drivers.common.rates.observing import DISTANCE, WHEN
from drivers.common.statistics.equilibration import unequilibrated_share
from drivers.mc import chain
from drivers.mc.walker import MarkovChain, Windows
from farm.basics.arrays import Floats


class Equilibrated(NamedTuple):
    """A chain's samples and its frames near dividing surfaces, without a share at its start."""

    whole: MarkovChain
    first: int  # of its rows

    @property
    def stride(self) -> int:
        """The steps between rows."""
        return int(self.whole.state.counts[chain.STRIDE])

    @property
    def left_out(self) -> int:
        return self.first * self.stride

    @property
    def series(self) -> Floats:
        return self.whole.series[self.first :]

    def frames_near(self, surface: int) -> tuple[Floats, float]:
        rows = self.whole.state.nearest[surface]
        return rows[rows[:, WHEN] >= self.left_out], rows[:, DISTANCE].max()


Ensembles = dict[str, list[Equilibrated]]


def equilibrated(layout: Layout, windows: Windows, is_known: bool) -> Ensembles:
    """If the equilibration `is_known`, since the job gives it, then every sample counts."""
    if is_known:
        return {name: [Equilibrated(one, 0) for one in chains] for name, chains in windows.items()}
    return {name: _without_starts(layout, name, chains) for name, chains in windows.items()}


def _without_starts(layout: Layout, window: str, chains: list[MarkovChain]) -> list[Equilibrated]:
    """It is judged by the energy and the coordinates. A chain must also have reached its window."""
    share = unequilibrated_share([one.series[:, : 1 + len(layout.names)] for one in chains])
    parts = []
    for one in chains:
        rows = len(one.series)
        tuning = min(one.rules.tuning / one.state.counts[chain.STRIDE], rows // 2)
        outside = np.flatnonzero(layout.holds(one.series, f"windows.{window}.inside") == 0)
        first = max(int(share * rows), tuning, 1 + outside.max(initial=-1))
        parts.append(Equilibrated(one, math.ceil(first)))
    return parts
