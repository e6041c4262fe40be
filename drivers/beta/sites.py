"""Which atoms are alike, and which of them one path integral substitutes."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import spglib

from farm.basics.arrays import Floats
from farm.chemistry.system import System
from farm.chemistry.topology import Atoms, Topology

SMALL_CHANGE, _SLIGHT_CHANGE = 0.25, 0.05  # of the logarithm of a mass
_SAME_DISTANCE = 0.02  # bohr
_MOST_SITES = 12  # of one element in a crystal; a cell with more is taken to be disordered


class Site(NamedTuple):
    """Like atoms. The path integral substitutes and measures those in `heavy`, all at once."""

    atoms: tuple[int, ...]
    heavy: tuple[int, ...]
    partner: int | None = None  # in a clumped pair, the atom that is either light or heavy
    family: int = 0  # of conformers
    partners: tuple[int, ...] = ()  # in a clumped pair, that of each of the atoms

    @property
    def labels(self) -> list[Atoms]:
        return [*zip(self.atoms, *filter(None, [self.partners]), strict=True)]

    @classmethod
    def of(cls, labels: Sequence[Atoms], family: int = 0) -> "Site":
        """The first label stands for all."""
        atoms, *others = zip(*labels, strict=True)
        partners = others[0] if others else ()
        return cls(atoms, atoms[:1], partners[0] if partners else None, family, partners)


def _groups(atoms: Sequence[int], are_alike: Callable[[int, int], bool]) -> list[list[int]]:
    groups: list[list[int]] = []
    for atom in atoms:
        if group := next((group for group in groups if are_alike(group[0], atom)), None):
            group.append(atom)
        else:
            groups.append([atom])
    return groups


def symmetry_classes(system: System, atoms: list[int]) -> list[list[int]]:
    """In a crystal, by its space group. In a molecule, by each atom's distances from the others."""
    x = system.positions
    kinds = np.unique(system.masses, return_inverse=True)[1]
    if system.cell is not None:
        crystal: Any = system.cell, x @ np.linalg.inv(system.cell), kinds
        symmetry = spglib.get_symmetry_dataset(crystal, symprec=_SAME_DISTANCE, _throw=True)
        assert symmetry is not None
        orbits = symmetry.crystallographic_orbits
        return _groups(atoms, lambda a, b: orbits[a] == orbits[b])
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    rows = np.hstack([np.sort(distances[:, kinds == kind]) for kind in np.unique(kinds)])
    return _groups(atoms, lambda a, b: np.abs(rows[a] - rows[b]).max() < _SAME_DISTANCE)


def _apart(topology: Topology, atoms: Sequence[int], bonds: int) -> list[tuple[int, ...]]:
    """Few sets, the largest first, in none of which two atoms are within so many bonds."""
    near = nx.Graph()
    near.add_nodes_from(atoms)
    for atom in atoms:
        reached = nx.single_source_shortest_path_length(topology.graph, atom, bonds)
        near.add_edges_from((atom, other) for other in reached if other != atom and other in near)
    colours: dict[int, Hashable] = nx.greedy_color(near, "DSATUR")
    return sorted(
        map(tuple, _groups(atoms, lambda a, b: colours[a] == colours[b])), key=len, reverse=True
    )


def sites_of(system: System, final: Floats, atoms: list[int], is_free: bool) -> list[Site]:
    """Of one element's substituted atoms. In an outside field, none are alike by symmetry.

    In a cell, many like atoms are substituted together, so that their noise averages out. They
    hardly feel each other if their change of mass is slight. Otherwise they must not be bonded, nor
    for a large change be bonded to the same atom.
    A liquid has no symmetry, so there every atom is measured, with those that are bonded alike.
    """
    groups = [[atom] for atom in atoms]
    if is_free and not system.is_model:
        groups = symmetry_classes(system, atoms)
    if system.cell is None:
        return [Site(tuple(group), (group[0],)) for group in groups]
    topology = Topology(system)
    change = abs(np.log(final[atoms[0]] / system.masses[atoms[0]]))
    bonds = int(change > _SLIGHT_CHANGE) + int(change > SMALL_CHANGE)
    if is_free and len(groups) <= _MOST_SITES:
        return [Site(tuple(group), _apart(topology, group, bonds)[0]) for group in groups]
    classes = topology.classes()
    groups = _groups(atoms, lambda a, b: classes[a] == classes[b])
    return [Site(heavy, heavy) for group in groups for heavy in _apart(topology, group, bonds)]
