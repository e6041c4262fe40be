"""Whether joined windows can be trusted."""

from collections.abc import Iterator

import numpy as np

from drivers.common.rates.layout import Layout
from drivers.common.statistics.mbar import Mbar
from farm.basics.advice import explained
from farm.basics.arrays import Floats

_HEAVY = 0.005  # of all the weight, on one sample


def window_warnings(layout: Layout, mbar: Mbar, samples: Floats) -> Iterator[str]:
    names = list(layout.chains)
    if not any(names):
        return
    if strays := [names[index] or "the free chains" for index in mbar.strays()]:
        yield explained(
            "windows-disagree",
            f"The windows disagree about {', '.join(strays)}: a chain is trapped behind a "
            "barrier, so the joined results are biased. Set chains = 0, and use narrow "
            "windows throughout.",
        )
    depth = np.max([layout.margins(samples, f"windows.{name}.inside") for name in names], axis=0)
    if np.isfinite(depth).all() and mbar.weights @ (depth < 0.02 * depth.max()) > 1e-3:
        yield explained(
            "windows-too-few",
            "The windows end where the system is still likely to be. All results hold within "
            "them alone, and a rate may be far too large. Add windows, or free chains.",
        )
    elif mbar.weights.max() > max(_HEAVY, 20 / len(samples)):
        yield explained(
            "windows-too-few",
            "A few samples carry most of the weight, so the results are unreliable. Add "
            "windows where the system is most likely to be, or free chains.",
        )
