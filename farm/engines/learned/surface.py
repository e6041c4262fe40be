"""A fitted surface, and its file. docs/formats.md describes that."""

import functools
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase.data import atomic_numbers

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.hdf5 import read_checked, write_checked
from farm.chemistry.points import Dataset, Points
from farm.chemistry.system import System
from farm.engines.learned import kernel
from farm.engines.learned.derivatives import recipe_for_derivatives
from farm.engines.learned.design import design_rows
from farm.engines.learned.neighbours import Atoms
from farm.engines.learned.recipe import Recipe
from farm.kernels.extrapolation import blank_notes
from farm.kernels.packing import in_single_precision, packed
from farm.kernels.potential import Potential, predict, roughly

FILE = "learned.h5"
KINDS = "pesfarm learned surface", "pesfarm learned surface of several systems"
_CHUNK = 256  # geometries
_FEWEST_IN_SINGLE_PRECISION = 6  # atoms: with fewer, it would not repay the time to compile it
_TRIED = 64  # of the surface's own points, in both precisions
_UNSEEN = 2e-6  # hartree: a five-hundredth of kT at room temperature


def described(system: System | Dataset) -> dict[str, Any]:
    """What a surface keeps of the system that its points are of."""
    cell = {} if system.cell is None else {"cell": system.cell.tolist()}
    return {"symbols": system.symbols, "state": system.state} | cell


def dataset_of(about: dict[str, Any], points: Points) -> Dataset:
    """The reverse of `described`."""
    cell = np.array(about["cell"]) if "cell" in about else None
    return Dataset(tuple(about["symbols"]), about.get("state", {}), points, cell)


def datasets_in(about: dict[str, Any], content: dict[str, Any]) -> list[Dataset]:
    """The points in a file. Those of several systems are stored as one list of atoms."""
    positions, energies, gradients = (content[name] for name in Points._fields)
    if "systems" not in about:
        return [dataset_of(about, Points(positions, energies, gradients))]
    datasets = []
    point = 0
    atom = 0
    for system in about["systems"]:
        count = system["points"]
        size = len(system["symbols"])
        rows = np.s_[atom : atom + count * size]
        x, g = (array[rows].reshape(count, size, 3) for array in (positions, gradients))
        datasets.append(dataset_of(system, Points(x, energies[point : point + count], g)))
        point = point + count
        atom = rows.stop
    return datasets


def elements_of(datasets: Sequence[Dataset]) -> list[str]:
    symbols = {symbol for dataset in datasets for symbol in dataset.symbols}
    return sorted(symbols, key=atomic_numbers.__getitem__)


def _has_proportions(one: Sequence[str], two: Sequence[str]) -> bool:
    first, second = Counter(one), Counter(two)
    return all(first[key] * len(two) == second[key] * len(one) for key in first | second)


@dataclass(frozen=True)
class LearnedSurface:
    """In atomic units. It serves its data's atoms in any order, unless it tells like atoms apart.

    A periodic one serves any cell whose elements are in the proportions of one in its data.
    The last weight is a constant. A surface of several systems has one for each element instead.
    """

    about: dict[str, Any]  # where the points are from, and how they were fitted
    datasets: list[Dataset]
    recipe: Recipe
    radii: Floats
    cutoff: float
    weights: Floats  # (columns, 1 + members): the best, and random differences from the posterior
    threshold: float  # the uncertainty at which the wall begins, for a system of the usual size

    @property
    def points(self) -> Points:
        """Those of its first system, which for a guide is the only one."""
        return self.datasets[0].points

    @property
    def tells_apart(self) -> bool:
        return bool(self.about.get("distinct_atoms"))

    @property
    def is_periodic(self) -> bool:
        return self.datasets[0].cell is not None

    @functools.cached_property
    def _elements(self) -> list[str]:
        return self.about.get("elements") or elements_of(self.datasets)

    @functools.cached_property
    def _derivatives(self) -> Recipe:
        return recipe_for_derivatives(self.recipe)

    @functools.cached_property
    def _usual_size(self) -> float:
        return usual_size(self.datasets)

    @functools.cached_property
    def _highest(self) -> dict[tuple[str, ...], Dataset]:
        """For each composition, the dataset that reaches the highest energy."""
        rising = sorted(self.datasets, key=lambda dataset: dataset.points.energies.max())
        return {dataset.composition: dataset for dataset in rising}

    def data_like(self, symbols: Sequence[str]) -> Dataset | None:
        """Points of the composition that these atoms have. In a cell, a multiple will do."""
        found = self._highest.get(tuple(sorted(symbols)))
        if self.tells_apart:
            return found if found and found.symbols == tuple(symbols) else None
        if found or not self.is_periodic:
            return found
        alike = (
            dataset
            for dataset in self._highest.values()
            if _has_proportions(dataset.symbols, symbols)
        )
        return next(alike, None)

    def lone_energy(self, system: System | Dataset) -> float | None:
        """That of an atom with no cell, if the data had it. It takes no part in the fit."""
        is_alone = len(system.symbols) == 1 and system.cell is None
        return self.about.get("lone_atoms", {}).get(system.symbols[0]) if is_alone else None

    def _atoms(self, system: System | Dataset | None) -> Atoms:
        system = system or self.datasets[0]
        if unknown := set(system.symbols).difference(self._elements):
            raise InputError(f"the learned surface has seen no {min(unknown)}")
        atoms = Atoms.of(system.symbols, self.cutoff, self.tells_apart, system.cell, self._elements)
        return atoms._replace(radii=self.radii)

    def _weights_for(self, system: System | Dataset) -> Floats:
        """With one constant, which grows with the system as its energy does."""
        shares = [len(system.symbols) / self._usual_size]
        if "elements" in self.about:
            shares = [system.symbols.count(element) for element in self.about["elements"]]
        constant = np.einsum("e,em->m", shares, self.weights[-len(shares) :])
        if (energy := self.lone_energy(system)) is not None:
            constant = energy * np.eye(len(constant))[0]
        return np.vstack([self.weights[: -len(shares)], constant])

    def potential(self, system: System | Dataset | None = None) -> Potential:
        """For the first points' own atoms and cell, or for this system's."""
        system = system or self.datasets[0]
        atoms, weights = self._atoms(system), self._weights_for(system)
        size = len(system.symbols) / self._usual_size
        highest = np.inf
        if like := self.data_like(system.symbols):
            highest = len(system.symbols) / len(like.symbols) * like.points.energies.max()
        arrays = atoms._asdict()
        parts = kernel.LearnedParts(
            notes=blank_notes(len(atoms.elements)),
            numbers=[arrays.pop("cutoff"), growth(size) * self.threshold, highest],
            weights=weights[:, 0],
            committee=weights[:, 1:],
            single_factors=in_single_precision(self.recipe.factors),
            single_factors_of_derivatives=in_single_precision(self._derivatives.factors),
            **arrays,
        )
        parameters = packed(*parts, *self.recipe, *self._derivatives)
        return Potential.of(kernel.one_geometry, parameters, kernel.many_geometries)

    def without_wall(self) -> "LearnedSurface":
        return replace(self, threshold=np.inf)

    def as_a_guide(self) -> Potential:
        """With single precision for the steps of ring polymers, if that pays and loses nothing."""
        exact = self.potential()
        if len(self.datasets[0].symbols) < _FEWEST_IN_SINGLE_PRECISION:
            return exact
        both = exact.with_rough(kernel.many_roughly)
        x = self.points.positions[:: 1 + len(self.points.energies) // _TRIED]
        trial = both._replace(parameters=both.parameters.copy())  # its notes are not the run's
        errors = predict(roughly(trial), x)[0] - predict(trial, x)[0]
        return both if np.abs(errors).max() < _UNSEEN else exact

    def predicted(self, datasets: Sequence[Dataset]) -> list[Dataset]:
        """The same geometries, with the surface's energies and gradients."""
        found = []
        for dataset in datasets:
            positions = dataset.points.positions
            points = Points(positions, *predict(self.potential(dataset), positions))
            found.append(dataset._replace(points=points))
        return found

    def deviations(self, positions: Floats, system: Dataset | None = None) -> Floats:
        """How each member of the committee differs from the best energy: (geometries, members)."""
        system = system or self.datasets[0]
        atoms = self._atoms(system)
        committee = self._weights_for(system)[:, 1:]
        chunks = np.array_split(positions, 1 + len(positions) // _CHUNK)
        rows = (design_rows(self.recipe, atoms, chunk, False)[:, 0, :-1] for chunk in chunks)
        return np.concatenate([np.einsum("gt,tm->gm", block, committee) for block in rows])

    def uncertainties(self, positions: Floats, system: Dataset | None = None) -> Floats:
        """The standard deviation of each geometry's energy."""
        return np.asarray(np.sqrt(np.mean(self.deviations(positions, system) ** 2, axis=1)))

    def extrapolates(self, positions: Floats, system: Dataset | None = None) -> Any:
        """For each geometry, whether it is so far from the data that the wall matters."""
        size = positions.shape[1] / self._usual_size
        return self.uncertainties(positions, system) > 2 * growth(size) * self.threshold

    def content(self) -> dict[str, Any]:
        """As a file or a checkpoint holds it."""
        about = self.about | described(self.datasets[0])
        points = self.points
        if "elements" in self.about:
            systems = [
                described(dataset) | {"points": len(dataset.points.energies)}
                for dataset in self.datasets
            ]
            about = self.about | {"systems": systems}
            points = Points.concatenated(
                [
                    Points(x.reshape(-1, 3), energies, gradients.reshape(-1, 3))
                    for x, energies, gradients in (dataset.points for dataset in self.datasets)
                ]
            )
        arrays = {name: getattr(self, name) for name in ("radii", "cutoff", "weights", "threshold")}
        text = json.dumps(about, sort_keys=True)
        return {"about": text, **points._asdict(), **self.recipe._asdict(), **arrays}

    @classmethod
    def of(cls, content: dict[str, Any]) -> Self:
        about = json.loads(content["about"])
        return cls(
            {key: value for key, value in about.items() if key != "systems"},
            datasets_in(about, content),
            Recipe(*(content[name] for name in Recipe._fields)),
            content["radii"],
            float(content["cutoff"]),
            content["weights"],
            float(content["threshold"]),
        )

    def save(self, path: Path) -> None:
        write_checked(path, KINDS["elements" in self.about], self.content(), compress=True)

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.of(read_checked(path, *KINDS))


def usual_size(datasets: Sequence[Dataset]) -> float:
    """The mean number of atoms in a point."""
    counts = [len(dataset.points.energies) for dataset in datasets]
    return float(np.average([len(dataset.symbols) for dataset in datasets], weights=counts))


def growth(size: float) -> float:
    """The uncertainty of an energy, in a system that is `size` times the usual one."""
    return max(size, float(size**0.5))
