"""A gradient from displaced energies, for a method that has no other. They are farmed like any."""

import numpy as np

from farm.basics.arrays import Floats
from farm.child.calculator import DIFFERENCE_STEP, displaced
from farm.scheduling.requests import Batch, Request

_SAME_STATE = 0.02  # in S^2, between geometries that are one step apart


def energies_for_a_gradient(positions: Floats) -> int:
    return 1 + 2 * positions.size


class Displacements(Batch):
    """One geometry of another batch: its own energy, and then two for each coordinate."""

    __slots__ = ("index", "whole")

    def __init__(self, whole: Batch, index: int) -> None:
        centre = whole.request.positions[index]
        positions = np.concatenate([centre[None], displaced(centre, (-1, 1))])
        # All start from the walker's orbitals, but only the centre's go back to it.
        start = (whole.orbitals or {}).get(whole.slot(index))
        slots = [0] + [1] * (len(positions) - 1)
        request = Request(positions, gradients=False, slots=slots, level=whole.request.level)
        super().__init__(whole.molecule, request, dict.fromkeys((0, 1), start) if start else {})
        self.whole = whole
        self.index = index

    def failure(self) -> str | None:
        if self.results.errors:
            return next(iter(self.results.errors.values()))
        spins = [
            detail["s_squared"] for detail in self.results.details.values() if "s_squared" in detail
        ]
        if spins and np.ptp(spins) > _SAME_STATE:
            return (
                "the SCF changed state between the displaced geometries of a gradient: S^2 runs "
                f"from {min(spins):.3f} to {max(spins):.3f}"
            )
        return None

    def gradient(self) -> Floats:
        """By central differences."""
        behind, ahead = self.results.energies[1:].reshape(-1, 2).T
        return np.asarray((ahead - behind) / (2 * DIFFERENCE_STEP))
