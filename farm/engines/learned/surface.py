"""A fitted surface, and the file learned.h5 that holds it. docs/formats.md describes that."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.hdf5 import read_checked, write_checked
from farm.chemistry.points import Points
from farm.chemistry.system import System
from farm.engines.learned import kernel
from farm.engines.learned.design import design_rows
from farm.engines.learned.neighbours import Atoms
from farm.engines.learned.recipe import Recipe
from farm.kernels.alarm import blank_notes
from farm.kernels.packing import packed
from farm.kernels.potential import Potential

FILE = "learned.h5"
KIND = "pesfarm learned surface"
_CHUNK = 256  # geometries


def described(system: System) -> dict[str, Any]:
    """What a surface keeps of the system that its points are of."""
    cell = {} if system.cell is None else {"cell": system.cell.tolist()}
    return {"symbols": system.symbols, "state": system.state} | cell


@dataclass(frozen=True)
class Surface:
    """In atomic units. It serves the same atoms in any order, unless it tells like atoms apart.

    A periodic one serves any cell that has its elements in the same proportions.
    """

    about: dict[str, Any]  # what `described` gives, and where the points are from
    points: Points
    recipe: Recipe
    radii: Floats
    cutoff: float
    weights: Floats  # (columns, 1 + members): the best, and random differences from the posterior
    threshold: float  # the uncertainty at which the wall begins

    @property
    def tells_apart(self) -> bool:
        return bool(self.about.get("distinct_atoms"))

    @property
    def is_periodic(self) -> bool:
        return "cell" in self.about

    def _atoms(self, system: System | None) -> Atoms:
        symbols, cell = self.about["symbols"], self.about.get("cell")
        if system:
            symbols, cell = system.symbols, system.cell
        return Atoms.of(symbols, self.cutoff, self.tells_apart, cell)._replace(radii=self.radii)

    def potential(self, system: System | None = None) -> Potential:
        """For the points' own atoms and cell, or for this system's.

        In a larger cell, the constant and the wall's threshold grow as the energy does.
        """
        atoms = self._atoms(system)
        weights, size = self.weights.copy(), len(atoms.elements) / len(self.about["symbols"])
        weights[-1] *= size
        threshold = max(size, size**0.5) * self.threshold
        highest = size * self.points.energies.max()
        arrays = atoms._asdict()
        parts = kernel.Parts(
            notes=blank_notes(len(atoms.elements)),
            numbers=[arrays.pop("cutoff"), threshold, highest],
            weights=weights[:, 0],
            committee=weights[:, 1:],
            **self.recipe._asdict(),
            **arrays,
        )
        return Potential.of(kernel.one_geometry, packed(*parts), kernel.many_geometries)

    def deviations(self, positions: Floats) -> Floats:
        """How each member of the committee differs from the best energy: (geometries, members)."""
        atoms, chunks = self._atoms(None), np.array_split(positions, 1 + len(positions) // _CHUNK)
        rows = (design_rows(self.recipe, atoms, own, False)[:, 0, :-1] for own in chunks)
        return np.concatenate([np.einsum("gt,tm->gm", own, self.weights[:, 1:]) for own in rows])

    def uncertainties(self, positions: Floats) -> Floats:
        """The standard deviation of each geometry's energy."""
        return np.asarray(np.sqrt(np.mean(self.deviations(positions) ** 2, axis=1)))

    def extrapolates(self, positions: Floats) -> Any:
        """For each geometry, whether it is so far from the data that the wall matters."""
        return self.uncertainties(positions) > 2 * self.threshold

    def content(self) -> dict[str, Any]:
        """As a file or a checkpoint holds it."""
        arrays = {name: getattr(self, name) for name in ("radii", "cutoff", "weights", "threshold")}
        about = json.dumps(self.about, sort_keys=True)
        return {"about": about, **self.points._asdict(), **self.recipe._asdict(), **arrays}

    @classmethod
    def of(cls, content: dict[str, Any]) -> Self:
        return cls(
            json.loads(content["about"]),
            Points(*(content[name] for name in Points._fields)),
            Recipe(*(content[name] for name in Recipe._fields)),
            content["radii"],
            float(content["cutoff"]),
            content["weights"],
            float(content["threshold"]),
        )

    def save(self, path: Path) -> None:
        write_checked(path, KIND, self.content(), compress=True)

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.of(read_checked(path, KIND))
