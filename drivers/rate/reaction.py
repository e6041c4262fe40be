"""What the job says of a reaction: its molecules, its other geometries and its isotopes."""

import itertools
from pathlib import Path

import networkx as nx
import numpy as np

from drivers.rate.settings import RateSettings
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.elements import assign_isotopes
from farm.chemistry.system import read_systems
from farm.chemistry.topology import Atoms, Topology
from farm.chemistry.units import ANGSTROM, UNITS
from farm.inputs.settings import blaming
from farm.runs.driver import Job

_APART, _IONS_APART = 30 * ANGSTROM, 400 * ANGSTROM
_SAME = 0.02  # bohr
_CLEARLY = 0.8


def aligned(x: Floats, onto: Floats, masses: Floats) -> Floats:
    """`x`, moved and turned to be nearest to the other geometry."""
    weights = masses / masses.sum()
    one, two = x - weights @ x, onto - weights @ onto
    left, _, right = np.linalg.svd((weights * one.T) @ two)
    turn = left * [1, 1, np.linalg.det(left @ right)] @ right
    return np.asarray(one @ turn + weights @ onto)


def _misfit(x: Floats, onto: Floats) -> float:
    return float(np.linalg.norm(aligned(x, onto, np.ones(len(x))) - onto))


def _geometry(job: Job, key: str, given: Path | list[list[float]] | None) -> Floats | None:
    system = job.system
    if given is None:
        return None
    if isinstance(given, list):
        if [*map(len, given)] != [*map(len, system.positions)]:
            raise InputError(f"rate.{key}: give as many rows and columns as system.positions has")
        return np.array(given, dtype=float)
    try:
        unit = job.tables["system"].get("length_unit")
        size = UNITS["length"][unit.strip().lower()] if unit else None
        other = read_systems(given, system.charge, system.multiplicity, [], size)[0]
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
    with blaming(f"rate.isotopes.{name}"):
        if job.natural:
            raise ValueError("a model has no isotopes; run it again with other masses")
        for atom, mass in assign_isotopes(job.system.symbols, table).items():
            masses[atom] = mass
        if np.array_equal(masses, job.system.masses):
            raise ValueError("no mass changes")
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
        if self.product is not None and self.bonds(self.product) != self.bonds(system.positions):
            self.product = self.renumbered(self.product, system.positions)

    @property
    def is_bimolecular(self) -> bool:
        return len(self.molecules) == 2

    def bonds(self, x: Floats) -> set[Atoms]:
        return set(Topology(self.job.at(x).system, free_ions=False).bonds)

    def renumbered(self, x: Floats, like: Floats) -> Floats:
        """Twins, such as the hydrogens of a CH2, may be numbered either way round in a file.

        Each pair is exchanged if that makes their surroundings clearly more like the other's.
        """
        system = self.job.system
        graph = nx.Graph([*self.bonds(x), *self.bonds(like)])
        reacting = {atom for bond in self.bonds(x) ^ self.bonds(like) for atom in bond}
        x = x.copy()
        for centre in graph:
            near = sorted(nx.ego_graph(graph, centre, 1 if graph.degree[centre] > 3 else 2))
            ends = [
                atom for atom in graph[centre] if graph.degree[atom] == 1 and atom not in reacting
            ]
            for one, two in itertools.combinations(sorted(ends), 2):
                swapped = x.copy()
                swapped[[one, two]] = x[[two, one]]
                before, after = (_misfit(each[near], like[near]) for each in (x, swapped))
                if system.masses[one] == system.masses[two] and after < _CLEARLY * before - _SAME:
                    x = swapped
        return x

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
