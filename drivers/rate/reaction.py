"""What the job says of a reaction: its molecules, its other geometries and its isotopes."""

from pathlib import Path

import numpy as np

from drivers.rate.settings import RateSettings
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.elements import assign_isotopes
from farm.chemistry.system import read_systems
from farm.chemistry.topology import Atoms, Topology
from farm.chemistry.units import ANGSTROM
from farm.runs.driver import Job

_APART, _IONS_APART = 30 * ANGSTROM, 400 * ANGSTROM
_SAME = 0.02  # bohr


def aligned(x: Floats, onto: Floats, masses: Floats) -> Floats:
    """`x`, moved and turned to be nearest to the other geometry."""
    weights = masses / masses.sum()
    one, two = x - weights @ x, onto - weights @ onto
    left, _, right = np.linalg.svd((weights * one.T) @ two)
    turn = left * [1, 1, np.linalg.det(left @ right)] @ right
    return np.asarray(one @ turn + weights @ onto)


def _geometry(job: Job, key: str, given: Path | list[list[float]] | None) -> Floats | None:
    system = job.system
    if given is None:
        return None
    if isinstance(given, list):
        if [*map(len, given)] != [*map(len, system.positions)]:
            raise InputError(f"rate.{key}: give as many rows and columns as system.positions has")
        return np.array(given, dtype=float)
    try:
        other = read_systems(given, system.charge, system.multiplicity, [])[0]
    except InputError as error:
        raise InputError(f"rate.{key}: {error}. It must have the reactant's atoms") from None
    if other.symbols != system.symbols:
        raise InputError(
            f"rate.{key}: {given.name} has the atoms {' '.join(other.symbols)}. It must have the "
            f"reactant's, in the same order: {' '.join(system.symbols)}"
        )
    return other.positions


def _masses(job: Job, name: str, table: dict[str, str]) -> Floats:
    masses = job.system.masses.copy()
    try:
        if job.natural:
            raise ValueError("a model has no isotopes; run it again with other masses")
        for atom, mass in assign_isotopes(job.system.symbols, table).items():
            masses[atom] = mass
        if np.array_equal(masses, job.system.masses):
            raise ValueError("no mass changes")
    except ValueError as error:
        raise InputError(f"rate.isotopes.{name}: {error}") from None
    return masses


class Reaction:
    """`molecules` has the atoms of each reactant, and `masses` those of each isotopologue.

    The first isotopologue has no substitution, and no name.
    """

    def __init__(self, job: Job, settings: RateSettings) -> None:
        system = job.system
        self.job = job
        self.product = _geometry(job, "product", settings.product)
        self.guess = _geometry(job, "saddle", settings.saddle)
        self.masses = {"": system.masses}
        self.masses |= {name: _masses(job, name, keys) for name, keys in settings.isotopes.items()}
        self.molecules = [list(range(len(system.symbols)))]
        if settings.reactants == "apart" and not job.natural:
            self.molecules = Topology(system, free_ions=False).molecules
        if len(self.molecules) > 2:
            raise InputError(
                f"system.geometry: it has {len(self.molecules)} molecules, and a rate is for one "
                'or two. For a cluster that reacts as one, write reactants = "complex" in [rate]'
            )
        if self.product is not None and self.is_same(self.product, system.positions, _SAME):
            raise InputError("rate.product: it is the reactant's own geometry")

    @property
    def is_bimolecular(self) -> bool:
        return len(self.molecules) == 2

    def bonds(self, x: Floats) -> set[Atoms]:
        return set(Topology(self.job.at(x).system, free_ions=False).bonds)

    def is_same(self, x: Floats, other: Floats, within: float) -> bool:
        if len(x) > 1 and not self.job.natural:
            x = aligned(x, other, np.ones(len(x)))
        return bool(np.abs(x - other).max() < within)

    def separated(self, x: Floats, by: float | None = None) -> Floats:
        """With the second molecule so much further away. By default they no longer interact."""
        first, second = self.molecules
        away = x[..., second, :].mean(axis=-2) - x[..., first, :].mean(axis=-2)
        away /= np.linalg.norm(away, axis=-1, keepdims=True)
        far = _IONS_APART if self.job.system.charge else _APART
        moved = x.copy()
        moved[..., second, :] += (far if by is None else by) * away[..., None, :]
        return moved
