"""Which atoms are alike, and which of them one path integral substitutes."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from drivers.common.structure.like_atoms import grouped, symmetry_classes
from farm.basics.arrays import Floats
from farm.chemistry.system import System
from farm.chemistry.topology import Atoms, Topology

SMALL_CHANGE, _SLIGHT_CHANGE = 0.25, 0.05  # of the logarithm of a mass
_MOST_SITES = 12  # of one element in a crystal; a cell with more is taken to be disordered


class ThirdIsotope(NamedTuple):
    """Its excess is its ln beta, less the `slope` times that of the substituted isotope."""

    mass: float
    slope: float  # the ratio of the two at high temperatures


class Site(NamedTuple):
    """Like atoms. The path integral substitutes and measures those in `heavy`, all at once."""

    atoms: tuple[int, ...]
    heavy: tuple[int, ...]
    partner: int | None = None  # in a clumped pair, the atom that is either light or heavy
    family: int = 0  # of conformers
    partners: tuple[int, ...] = ()  # in a clumped pair, that of each of the atoms
    third: ThirdIsotope | None = None

    @property
    def is_single(self) -> bool:
        """Whether it is one isotope's ln beta, which takes one ring polymer and not two."""
        return self.partner is None and not self.third

    @property
    def labels(self) -> list[Atoms]:
        return [*zip(self.atoms, *filter(None, [self.partners]), strict=True)]

    @classmethod
    def of(cls, labels: Sequence[Atoms], family: int = 0) -> "Site":
        """The first label stands for all."""
        atoms, *others = zip(*labels, strict=True)
        partners = others[0] if others else ()
        return cls(atoms, atoms[:1], partners[0] if partners else None, family, partners)


def _apart(topology: Topology, atoms: Sequence[int], bonds: int) -> list[tuple[int, ...]]:
    """Few sets, the largest first, in none of which two atoms are within so many bonds."""
    near = nx.Graph()
    near.add_nodes_from(atoms)
    for atom in atoms:
        reached = nx.single_source_shortest_path_length(topology.graph, atom, bonds)
        near.add_edges_from((atom, other) for other in reached if other != atom and other in near)
    colours: dict[int, Hashable] = nx.greedy_color(near, "DSATUR")
    return sorted(
        map(tuple, grouped(atoms, lambda a, b: colours[a] == colours[b])), key=len, reverse=True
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
    groups = grouped(atoms, lambda a, b: classes[a] == classes[b])
    return [Site(heavy, heavy) for group in groups for heavy in _apart(topology, group, bonds)]
