"""The vibrations of a cluster's molecules, each measured in a frame that turns with it.

A cluster's own normal modes are straight lines. When one molecule turns far, they take its turning
for a stretch, so a constraint on them no longer holds the energy that is really in its bonds.
"""

from typing import NamedTuple

import numpy as np

from drivers.common.structure.vibrations import Modes
from drivers.qct.minima import Minima
from farm.basics.arrays import Floats, Integers
from farm.chemistry.system import System
from farm.kernels.compiled import kernel


class Molecules(NamedTuple):
    """The fields of each molecule's `Minima`, flattened and one after the other."""

    firsts: Integers  # (molecules + 1, 3): where its atoms, its modes and its directions begin
    atoms: Integers
    masses: Floats
    positions: Floats
    directions: Floats
    frequencies: Floats
    is_twin: Integers

    @classmethod
    def of(cls, lowest: System, hessian: Floats, groups: list[list[int]]) -> "Molecules":
        """Each group's modes come from its own block of the Hessian, without its rigid motions."""
        groups = [group for group in groups if len(group) > 1]
        parts = []
        for group in groups:
            x, masses = lowest.positions[group], lowest.masses[group]
            rows = (3 * np.array(group)[:, None] + np.arange(3)).ravel()
            modes = Modes.of(hessian[np.ix_(rows, rows)], x, masses, True)
            parts.append(Minima.of(x, masses, modes, [], True))
        sizes = [(len(part.masses), len(part.frequencies), part.directions.size) for part in parts]

        def joined(field: str) -> Floats:
            return np.concatenate([[], *(np.ravel(getattr(part, field)) for part in parts)])

        return cls(
            np.cumsum([(0, 0, 0), *sizes], axis=0),
            np.array([atom for group in groups for atom in group], dtype=np.int64),
            joined("masses"),
            joined("positions"),
            joined("directions"),
            joined("frequencies"),
            joined("is_twin").astype(np.int64),
        )


@kernel
def minima_of(molecules: Molecules, index: int) -> Minima:
    first = molecules.firsts[index]
    last = molecules.firsts[index + 1]
    atoms, modes = last[0] - first[0], last[1] - first[1]
    return Minima(
        molecules.positions[3 * first[0] : 3 * last[0]].reshape((1, atoms, 3)),
        molecules.directions[first[2] : last[2]].reshape((1, modes, atoms, 3)),
        molecules.frequencies[first[1] : last[1]],
        molecules.masses[first[0] : last[0]],
        True,
        modes == 3 * atoms - 5,
        molecules.is_twin[first[1] : last[1]],
    )
