"""Points of any molecules and cells, kept in the order in which they were read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.common.guides.earlier import have_one_cell
from farm.basics.arrays import Integers
from farm.basics.errors import InputError
from farm.chemistry.points import Dataset, Points
from farm.chemistry.system import formula_of


class Collection(NamedTuple):
    datasets: list[Dataset]  # one for each composition in each cell
    owners: Integers  # each point's dataset

    @classmethod
    def of(cls, parts: Sequence[Dataset]) -> "Collection":
        """Like atoms are brought into the order that their composition first had."""
        firsts: dict[tuple[str, ...], Dataset] = {}
        numbers: dict[tuple[Any, ...], int] = {}
        groups: list[list[Dataset]] = []
        owners = []
        for part in parts:
            first = firsts.setdefault(part.composition, part)
            cell = first.cell if have_one_cell(part.cell, first.cell) else part.cell
            key = part.composition, None if cell is None else cell.tobytes()
            if (number := numbers.setdefault(key, len(groups))) == len(groups):
                groups.append([])
            groups[number].append(first._replace(points=part.in_order_of(first.symbols), cell=cell))
            owners += [number] * len(part.points.energies)
        datasets = [
            group[0]._replace(points=Points.concatenated([dataset.points for dataset in group]))
            for group in groups
        ]
        return cls(datasets, np.array(owners, int))

    @property
    def size(self) -> int:
        return len(self.owners)

    def where(self, wanted: Any) -> "Collection":
        is_wanted = np.zeros(self.size, bool)
        is_wanted[wanted] = True
        by_dataset = is_wanted[np.argsort(self.owners, kind="stable")]
        flags = np.split(by_dataset, np.cumsum(np.bincount(self.owners))[:-1])
        kept, owners = np.unique(self.owners[is_wanted], return_inverse=True)
        return Collection([self.datasets[index].where(flags[index]) for index in kept], owners)

    def first_of_each_composition(self) -> Integers:
        names = np.array([" ".join(dataset.composition) for dataset in self.datasets])
        return np.unique(names[self.owners], return_index=True)[1]


def states_of(
    sources: Sequence[tuple[Path, list[Dataset]]],
) -> dict[tuple[str, ...], dict[str, int]]:
    """What is stated of each composition. A surface sees only atoms, so they can have one state."""
    states: dict[tuple[str, ...], dict[str, int]] = {}
    for path, parts in sources:
        for part in (part for part in parts if not part.is_lone_atom):
            known = states.setdefault(part.composition, {})
            for key, value in part.state.items():
                if known.setdefault(key, value) != value:
                    raise InputError(
                        f"{path}: its {formula_of(part.symbols)} has the {key} {value}, and "
                        f"earlier points have {known[key]}; one surface cannot tell them apart"
                    )
    return states
