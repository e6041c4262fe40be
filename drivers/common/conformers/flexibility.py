"""What can turn, pucker or invert in a molecule, and what keeps its configuration.

It all comes from the bonds and one geometry, so radicals and complexes are treated like any other.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.spatial.transform import Rotation

from drivers.common.conformers.internals import (
    Internals,
    cosines,
    dihedrals,
    is_bent,
    rows_of,
    unit_vectors,
    wrapped,
)
from farm.basics.arrays import Floats, Integers
from farm.chemistry.elements import covalent_radius
from farm.chemistry.system import System
from farm.chemistry.topology import Atoms, Topology

_VALENCES = {"C": 4, "Si": 4, "N": 3, "P": 3}
# A double bond's length, at most, over the sum of the covalent radii. The first holds where both
# atoms have a valence to spare, and the second also for an iminium ion.
_DOUBLE, _SURELY_DOUBLE = 0.93, 0.89
_INVERTING = "C", "N", "O"  # with three neighbours. Heavier atoms keep their handedness
_PYRAMIDAL = 0.3  # the volume that three bonds' directions span. In a tetrahedron it is 0.77
_SAME_CONFIGURATION = 0.5  # in such volumes, and in cosines


class Rotor(NamedTuple):
    """A single bond between the middle two `atoms`, and the `part` that turns about it."""

    atoms: Atoms
    part: list[int]

    def rotation(self, x: Floats, angle: float) -> Floats:
        axis = x[self.atoms[2]] - x[self.atoms[1]]
        return np.asarray(Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix())

    def turned(self, x: Floats, angle: float) -> Floats:
        pivot = x[self.atoms[2]]
        moved = x.copy()
        moved[self.part] = pivot + (x[self.part] - pivot) @ self.rotation(x, angle).T
        return moved


def volumes(x: Floats, atoms: Integers) -> Floats:
    """Of the directions from each row's first atom to its others. The sign is its handedness."""
    first, second, third = (unit_vectors(x, atoms[:, 0], end) for end in atoms.T[1:])
    return np.asarray(np.sum(first * np.cross(second, third), axis=-1))


class Flexibility:
    """A *top* is a rotor with three like atoms, such as a methyl group. It makes no conformers."""

    def __init__(self, system: System, partial_bonds: Sequence[Atoms] = ()) -> None:
        self.topology = topology = Topology(system, partial=partial_bonds)
        self.system = system
        graph = topology.graph
        self.rotors: list[Rotor] = []
        self.tops: list[Rotor] = []
        double_bonds = []
        for rotor in self._bridges():
            if self._is_double(*rotor.atoms[1:3]):
                double_bonds.append(rotor.atoms[1:3])
            elif any(map(self.is_top, rotor.atoms[1:3])):
                self.tops.append(rotor)
            else:
                self.rotors.append(rotor)
        self._rings = [ring for ring in _smallest_rings(topology) if self._can_pucker(ring)]
        corners = [
            (atom, *three)
            for atom in graph
            for three in itertools.combinations(topology.neighbours(atom), 3)
        ]
        inverting = [
            atoms
            for atoms in corners
            if graph.degree[atoms[0]] == 3 and system.symbols[atoms[0]] in _INVERTING
        ]
        self._inverting = rows_of(inverting, 4)
        self._stereocentres = rows_of([atoms for atoms in corners if atoms not in inverting], 4)
        self._crowded = rows_of(
            [atoms for atoms in topology.angles() if graph.degree[atoms[1]] > 3], 3
        )
        twists = topology.dihedrals(double_bonds)
        self._double_bonds = rows_of(
            [atoms for atoms in twists if is_bent(system.positions, atoms)], 4
        )
        self._torsions = rows_of([rotor.atoms for rotor in self.rotors], 4)
        self._puckers = rows_of([atoms for ring in self._rings for atoms in _round(ring)], 4)

    @property
    def may_have_conformers(self) -> bool:
        has_amine = any(
            self.system.symbols[atom] == "N" and max(map(self._degree, others)) > 1
            for atom, *others in self._inverting
        )
        return bool(self.rotors or self._rings or has_amine)

    def torsions(self, x: Floats) -> Floats:
        """Of the rotors. Here and below, `x` is one geometry or an array of them."""
        return dihedrals(x, self._torsions)

    def shape(self, x: Floats) -> Floats:
        """What no rotor changes: the pucker of each ring, and the side of each pyramid."""
        return np.concatenate([dihedrals(x, self._puckers), volumes(x, self._inverting)], axis=-1)

    def keeps_configuration(self, x: Floats) -> Floats:
        """Whether every stereocentre and every double bond is as it was."""
        change = self._configuration(x) - self._configuration(self.system.positions)
        return np.asarray(np.abs(change).max(axis=-1, initial=0) < _SAME_CONFIGURATION)

    def keeps_bonds(self, x: Floats) -> bool:
        moved = Topology(System(self.system.symbols, x), partial=self.topology.partial)
        return moved.bonds == self.topology.bonds

    def neighbours_of(self, x: Floats) -> Iterator[Floats]:
        """Geometries with one bond turned, one ring puckered otherwise, or one atom inverted."""
        for rotor in self.rotors:
            has_flat_end = any(self._is_flat(x, atom) for atom in rotor.atoms[1:3])
            for degrees in (120, -120, 180) if has_flat_end else (120, -120):
                yield rotor.turned(x, np.radians(degrees))
        for ring in self._rings:
            yield from self._puckered(x, ring)
        for atoms in self._inverting[np.abs(volumes(x, self._inverting)) > _PYRAMIDAL]:
            yield from self._inverted(x, *atoms)

    def is_top(self, atom: int) -> bool:
        ends = [end for end in self.topology.neighbours(atom) if self._degree(end) == 1]
        is_threefold = len(ends) == 3 and len({*self.system.masses[ends]}) == 1
        if not (is_threefold and self._degree(atom) == 4):
            return False
        return bool(
            abs(volumes(self.system.positions, rows_of([(atom, *ends)], 4))[0]) > _PYRAMIDAL
        )

    def _degree(self, atom: int) -> int:
        return int(self.topology.graph.degree[atom])

    def _configuration(self, x: Floats) -> Floats:
        parts = [
            volumes(x, self._stereocentres),
            cosines(x, self._crowded),  # which tell cis from trans in a complex
            np.cos(dihedrals(x, self._double_bonds)),
        ]
        return np.concatenate(parts, axis=-1)

    def _bridges(self) -> Iterator[Rotor]:
        """Each part that turns lies away from its molecule's middle, so that turns commute."""
        graph = self.topology.graph
        for molecule in self.topology.molecules:
            distances = nx.eccentricity(graph.subgraph(molecule))
            middle = min(molecule, key=lambda atom: (self.is_top(atom), distances[atom]))
            for bond in sorted(map(sorted, nx.bridges(graph.subgraph(molecule)))):
                j, k = sorted(bond, key=lambda atom: nx.shortest_path_length(graph, middle, atom))
                twists = self.topology.dihedrals([(j, k)])
                twists = [atoms for atoms in twists if is_bent(self.system.positions, atoms)]
                if twists and "H" not in (self.system.symbols[j], self.system.symbols[k]):
                    yield Rotor(min(twists, key=self._preference), self._beyond(j, k))
            yield from self._across_hydrogen(molecule, middle) if self.topology.partial else ()

    def _across_hydrogen(self, molecule: list[int], middle: int) -> Iterator[Rotor]:
        """In a saddle point X-H-Y, the two sides turn about the line from X to Y."""
        graph = self.topology.graph
        for pair in (pair for pair in self.topology.bridged() if pair[0] in molecule):
            j, k = sorted(pair, key=lambda atom: nx.shortest_path_length(graph, middle, atom))
            part = self._beyond(min(nx.common_neighbors(graph, j, k)), k)
            twists = self.topology.dihedrals([(j, k)])
            twists = [atoms for atoms in twists if is_bent(self.system.positions, atoms)]
            if twists and j not in part:
                yield Rotor(min(twists, key=self._preference), part)

    def _preference(self, atoms: Atoms) -> float:
        """A chemist names a torsion by its heaviest atoms."""
        return -float(self.system.masses[list(atoms)].sum())

    def _beyond(self, j: int, k: int) -> list[int]:
        cut = nx.restricted_view(self.topology.graph, [], [(j, k)])
        return sorted(nx.node_connected_component(cut, k))

    def _is_double(self, j: int, k: int) -> bool:
        symbols = self.system.symbols
        if not {symbols[j], symbols[k]} <= _VALENCES.keys() or max(map(self._degree, (j, k))) > 3:
            return False
        length = np.linalg.norm(self.system.positions[j] - self.system.positions[k])
        ratio = length / (covalent_radius(symbols[j]) + covalent_radius(symbols[k]))
        is_unsaturated = all(self._degree(atom) < _VALENCES[symbols[atom]] for atom in (j, k))
        return bool(ratio < (_DOUBLE if is_unsaturated else _SURELY_DOUBLE))

    def _is_flat(self, x: Floats, atom: int) -> bool:
        corner = self._inverting[self._inverting[:, 0] == atom]
        return self._degree(atom) == 3 and bool(np.all(np.abs(volumes(x, corner)) < _PYRAMIDAL))

    def _can_pucker(self, ring: list[int]) -> bool:
        is_saturated = max(map(self._degree, ring)) > 3
        is_bonded_throughout = all(is_bent(self.system.positions, atoms) for atoms in _round(ring))
        return len(ring) > 3 and (is_saturated or len(ring) > 6) and is_bonded_throughout

    def _puckered(self, x: Floats, ring: list[int]) -> Iterator[Floats]:
        """The ring turned inside out, and with each corner flapped over."""
        internals = Internals(self.topology, x)
        bonds = [atoms[1:3] for atoms in _round(ring)]
        angles = dihedrals(x, rows_of(_round(ring), 4))
        yield internals.twisted(x, dict(zip(bonds, -2 * angles, strict=True)))
        for corner in range(len(ring) if len(ring) > 4 else 0):
            before, first, second, after = (np.arange(4) + corner) % len(ring)
            flap = float(wrapped(angles[second] - angles[first]))
            turns = {first: flap, second: -flap, before: -flap / 2, after: flap / 2}
            yield internals.twisted(x, {bonds[at]: turn for at, turn in turns.items()})

    def _inverted(self, x: Floats, centre: int, *ends: int) -> Iterator[Floats]:
        """Its smallest group swings through the plane of its two other bonds, if it has one."""
        groups = {end: self._beyond(centre, end) for end in ends}
        if free := [end for end in ends if centre not in groups[end]]:
            end = min(free, key=lambda end: len(groups[end]))
            normal = np.cross(*(x[other] - x[centre] for other in ends if other != end))
            bond = x[end] - x[centre]
            mirrored = bond - 2 * normal * (bond @ normal) / (normal @ normal)
            swing = Rotation.align_vectors(mirrored, bond)[0]
            moved = x.copy()
            moved[groups[end]] = x[centre] + swing.apply(x[groups[end]] - x[centre])
            yield moved


def _round(ring: list[int]) -> list[Atoms]:
    """The dihedral about each of a ring's bonds."""
    return [tuple((ring * 2)[first : first + 4]) for first in range(len(ring))]


def _smallest_rings(topology: Topology) -> list[list[int]]:
    """Each has its atoms in their order round it."""
    rings = (topology.graph.subgraph(atoms) for atoms in nx.minimum_cycle_basis(topology.graph))
    return sorted([atom for atom, _ in nx.find_cycle(ring, min(ring))] for ring in rings)
