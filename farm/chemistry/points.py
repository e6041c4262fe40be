"""Geometries with their energies and gradients, such as a surface is fitted to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farm.basics.arrays import Floats, Integers
from farm.chemistry.cell import reduced
from farm.chemistry.units import ANGSTROM

_ALONE = 7 * ANGSTROM  # from its images, for an atom in a box to count as isolated


class Points(NamedTuple):
    positions: Floats
    energies: Floats  # NaN where the engine failed
    gradients: Floats  # NaN where there is none

    @classmethod
    def concatenated(cls, parts: "Sequence[Points]") -> "Points":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def where(self, wanted: Any) -> "Points":
        return Points(*(np.ascontiguousarray(column[wanted]) for column in self))

    def without_failures(self) -> "Points":
        return self.where(np.isfinite(self.energies))

    @property
    def has_gradient(self) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(self.gradients[:, 0, 0]))


class Dataset(NamedTuple):
    """One system's points. `state` has the charge and multiplicity, as far as they are stated."""

    symbols: tuple[str, ...]
    state: dict[str, int]
    points: Points
    cell: Floats | None

    @property
    def composition(self) -> tuple[str, ...]:
        return tuple(sorted(self.symbols))

    @property
    def is_lone_atom(self) -> bool:
        """Training sets have these, for their zero of energy."""
        if len(self.symbols) > 1:
            return False
        return self.cell is None or bool(np.linalg.norm(reduced(self.cell)[0]) > _ALONE)

    def where(self, wanted: Any) -> "Dataset":
        return self._replace(points=self.points.where(wanted))

    def in_order_of(self, symbols: Sequence[str]) -> Points:
        """Its points, for the same atoms in another order."""
        order = np.argsort(self.symbols, kind="stable")
        order = order[np.argsort(np.argsort(symbols, kind="stable"))]
        positions, energies, gradients = self.points
        return Points(positions[:, order], energies, gradients[:, order])


def by_composition(datasets: Sequence[Dataset]) -> list[Integers]:
    """For each composition, the places of its points among those of all the datasets."""
    places: dict[tuple[str, ...], list[int]] = {}
    count = 0
    for dataset in datasets:
        size = len(dataset.points.energies)
        places.setdefault(dataset.composition, []).extend(range(count, count + size))
        count += size
    return [np.array(place) for place in places.values()]


def energies_of(datasets: Sequence[Dataset]) -> Floats:
    return np.concatenate([dataset.points.energies for dataset in datasets])
