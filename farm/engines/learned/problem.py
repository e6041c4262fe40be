"""The least-squares problem of a fit: its points, their weights, and their equations."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.points import Dataset, by_composition, energies_of
from farm.chemistry.units import ANGSTROM
from farm.engines.learned.design import design_rows
from farm.engines.learned.neighbours import Atoms
from farm.engines.learned.recipe import Recipe
from farm.engines.learned.regression import Normal

BLOCK = 2**23  # numbers in the rows that are made at a time


def usual_cutoff(symbols: Sequence[str]) -> float:
    """Twice the longest bond that these atoms could form, and no less than 4.3 angstrom."""
    atoms = Atoms.of(symbols, 0.0)
    return max(4.3 * ANGSTROM, 2 * float(np.sort(atoms.radii[atoms.elements])[-2:].sum()))


class LeastSquares:
    """The points of a fit, one after the other, with what each needs to become equations.

    Their energies are taken from a rough zero, so that the weights need only make up the rest.
    """

    def __init__(
        self,
        datasets: Sequence[Dataset],
        about: dict[str, Any],
        cutoff: float | None,
        length: float,
    ) -> None:
        elements = about.get("elements")
        are_distinct = bool(about.get("distinct_atoms"))
        reach = cutoff or max(usual_cutoff(dataset.symbols) for dataset in datasets)
        self.datasets = datasets
        self.length = length
        self.atoms = [
            Atoms.of(dataset.symbols, reach, are_distinct, dataset.cell, elements)
            for dataset in datasets
        ]
        self.places = [
            (number, row)
            for number, dataset in enumerate(datasets)
            for row in range(len(dataset.points.energies))
        ]
        self.energies = energies_of(datasets)
        self.sizes = np.array([len(datasets[number].symbols) for number, _ in self.places])
        # How often each constant counts in each point.
        self.counts = np.ones((len(self.places), 1))
        self.zeros = np.array([np.median(self.energies)])
        if elements:
            counts = [
                [dataset.symbols.count(symbol) for symbol in elements] for dataset in datasets
            ]
            self.counts = np.array(counts, float)[[number for number, _ in self.places]]
            self.zeros = np.linalg.lstsq(self.counts, self.energies)[0]

    def first_trust(self) -> Floats:
        """The weight of each point, before any fit has shown which are outliers."""
        trust = np.ones(len(self.energies))
        for alike in by_composition(self.datasets):
            trust[alike] = _trust(self.energies[alike])
        return trust

    def rows(self, recipe: Recipe, chosen: Any, trust: Floats) -> Iterator[Floats]:
        """The chosen points' weighted equations, whose last column is the right-hand side."""
        for point in np.arange(len(self.places))[chosen]:
            number, row = self.places[point]
            atoms, counts = self.atoms[number], self.counts[point]
            x, energy, gradient = (array[row] for array in self.datasets[number].points)
            has_gradient = bool(np.isfinite(gradient).all())
            rows = design_rows(recipe, atoms, x[None], has_gradient)[0]
            targets = np.append(energy - counts @ self.zeros, gradient)[: len(rows)] - rows[:, -1]
            rows = np.column_stack([rows[:, :-2], np.outer(rows[:, -2], counts), targets])
            rows[0] /= self.length
            if has_gradient and not len(atoms.lattice):
                rows = np.vstack([rows[:1], _vibrations(x) @ rows[1:]])
            yield trust[point] * rows


def equations(atoms: int, points: int, with_gradients: int) -> int:
    """Six components of a gradient are fixed by the rest, since the energy ignores rigid motion."""
    return points + with_gradients * (3 * atoms - min(6, 3 * atoms - 1))


def equations_in(datasets: Sequence[Dataset]) -> int:
    return sum(
        equations(len(symbols), len(points.energies), int(points.has_gradient.sum()))
        for symbols, _, points, _ in datasets
    )


def _trust(energies: Floats) -> Floats:
    """Points far above the rest count less, so that a stray one cannot spoil the fit."""
    low, middle = np.quantile(energies, [0.1, 0.6])
    excess = np.maximum(energies - middle, 0) / (3 * (middle - low) + 1e-6)
    return np.asarray(1 / np.hypot(1, excess))


def _vibrations(x: Floats) -> Floats:
    """Orthonormal rows that span the motions which are not rigid."""
    shifts = np.tile(np.eye(3), len(x))
    turns = np.cross(np.eye(3)[:, None], x - x.mean(axis=0)).reshape(3, -1)
    return np.asarray(np.linalg.svd(np.vstack([shifts, turns]))[2][min(6, x.size - 1) :])


def add_rows(
    normal: Normal, rows: Iterator[Floats], pause: Callable[[], None], sign: float = 1.0
) -> None:
    block: list[Floats] = []
    for next_rows in itertools.chain(rows, [None]):
        block += [] if next_rows is None else [next_rows]
        if block and (next_rows is None or sum(one.size for one in block) > BLOCK):
            normal.add(
                np.vstack([one[:, :-1] for one in block]),
                np.hstack([one[:, -1] for one in block]),
                sign,
            )
            block = []
            pause()
