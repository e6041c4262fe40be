"""The coordinates of a surface, and the exchanges of like atoms that map them on to each other."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from farm.basics.arrays import Floats, Integers
from farm.chemistry.internals import (
    ANGLE,
    ATOMS,
    COSINE,
    DIHEDRAL_COSINE,
    DISTANCE,
    TWIST,
    internals,
)
from farm.chemistry.system import System
from farm.chemistry.topology import Atoms, Topology
from farm.kernels.compiled import kernel

MAX_ORDERS = 120
MAX_COORDINATES = 45


@kernel
def _measure(positions: Floats, table: Integers, values: Floats, jacobian: Floats) -> None:
    for index in range(len(positions)):
        internals(positions[index], table, values[index], jacobian[index])


def _half_mirrored(topology: Topology, x: Floats) -> Iterator[Floats]:
    """With the sign of one rotor's dihedral changed."""
    for j, k, atoms in topology.rotors():
        for i in {*topology.neighbours(j), *topology.neighbours(k)} - {j, k, *atoms}:
            normal = np.cross(x[k] - x[j], x[i] - x[j])
            other = x.copy()
            other[atoms] -= 2 * np.outer((x[atoms] - x[j]) @ normal, normal) / (normal @ normal)
            yield other


class Space(NamedTuple):
    table: Integers  # rows: a kind, and four atoms
    reciprocal: Integers  # 1 where the polynomial is in the coordinate's reciprocal
    orders: Integers  # relabellings of the atoms; the first changes nothing

    @classmethod
    def of(cls, system: System, choice: str | Sequence[Atoms], symmetry: bool | str) -> "Space":
        """`choice` is a name, or the atoms of each coordinate. Raises ValueError.

        With a `symmetry` of "all", like atoms are also exchanged where that changes the bonds.
        """
        topology = Topology(system, free_ions=False)
        atoms = len(system.symbols)
        if choice == "inverse-distance":
            groups: Sequence[Atoms] = list(itertools.combinations(range(atoms), 2))
        elif isinstance(choice, str):
            groups = [*topology.bonds, *topology.angles(), *topology.dihedrals()]
            # Cosines alone cannot tell whether two dihedrals in a row turn the same way.
            groups = [
                *groups,
                *map(tuple, np.argwhere(np.triu(topology.separations() == 4)).tolist()),
            ]
        else:
            groups = choice
        if len(groups) > MAX_COORDINATES:
            raise ValueError(
                f"there are {len(groups)}, and a surface takes up to {MAX_COORDINATES}"
            )
        is_papers = choice == "valence-angles"
        kinds = (DISTANCE, ANGLE, DIHEDRAL_COSINE) if is_papers else (DISTANCE, COSINE, TWIST)
        table = np.array([(kinds[len(g) - 2], *g, 0, 0)[:5] for g in groups], np.int64).reshape(
            -1, 5
        )
        space = cls(
            table, (table[:, 0] == DISTANCE) * np.int64(not is_papers), np.arange(atoms)[None]
        )
        space._check(topology)
        exchanges = topology.permutations(by_mass=False, keeps_bonds=symmetry != "all")
        found = itertools.islice(exchanges, MAX_ORDERS + 1 if symmetry else 0)
        if len(orders := sorted({tuple(range(atoms)), *found})) > MAX_ORDERS:
            raise ValueError(f"like atoms exchange in over {MAX_ORDERS} ways; set symmetry = false")
        kept = [order for order in orders if -1 not in space.images(order)]
        if symmetry == "all" and kept != orders:
            raise ValueError('they follow the bonds, so symmetry = "all" needs "inverse-distance"')
        return space._replace(orders=np.array(kept))

    def _check(self, topology: Topology) -> None:
        system = topology.system
        shaken = system.positions + np.random.default_rng(0).normal(0, 0.2, system.positions.shape)
        jacobian = self.measure(shaken[None])[1].reshape(len(self.table), shaken.size)
        if not len(jacobian) or np.linalg.matrix_rank(jacobian, 1e-6) < self.freedom:
            raise ValueError('they do not fix the shape of this system; use "inverse-distance"')
        for other in _half_mirrored(topology, shaken):
            is_same = np.allclose(*self.measure(np.array([shaken, other]))[0])
            if is_same and not np.allclose(*map(scipy.spatial.distance.pdist, (shaken, other))):
                raise ValueError('they cannot tell two conformers apart; use "inverse-distance"')
        angles = self.measure(system.positions[None])[0][0, self.table[:, 0] == ANGLE]
        if (angles > np.radians(170)).any():
            raise ValueError('an angle is straight, where these are singular; use "valence"')

    @property
    def freedom(self) -> int:
        return int(max(1, 3 * self.orders.shape[1] - 6))

    def groups(self) -> list[Atoms]:
        return [tuple(row[1 : 1 + ATOMS[row[0]]]) for row in self.table.tolist()]

    def images(self, order: Sequence[int]) -> list[int]:
        """Where each coordinate goes under a relabelling; -1 if it leaves the set."""
        places = {min(group, group[::-1]): index for index, group in enumerate(self.groups())}
        moved = [tuple(order[atom] for atom in group) for group in self.groups()]
        return [places.get(min(group, group[::-1]), -1) for group in moved]

    def measure(self, positions: Floats) -> tuple[Floats, Floats]:
        """Each geometry's coordinates, and their derivatives."""
        values = np.empty((len(positions), len(self.table)))
        jacobian = np.zeros((*values.shape, *positions.shape[1:]))
        _measure(np.ascontiguousarray(positions), self.table.ravel(), values, jacobian)
        return values, jacobian

    def with_images(self, rho: Floats) -> Floats:
        """Those of every relabelling too, one after the other."""
        return np.concatenate([rho[:, self.images(order)] for order in self.orders.tolist()])

    def fitting(self, rho: Floats) -> Floats:
        return np.where(self.reciprocal, 1 / np.where(self.reciprocal, rho, 1), rho)
