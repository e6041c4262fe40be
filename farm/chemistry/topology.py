"""Bonds, molecules and equivalent atoms, found from a geometry."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.elements import covalent_radius
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM

_BONDED = 1.3  # times the sum of the covalent radii
_SHARED, _SHARERS = 1.45 * ANGSTROM, ("N", "O", "F")  # a proton so near two of them belongs to both
IONS = frozenset(["Li", "Na", "K", "Rb", "Cs", "Mg", "Ca", "Sr", "Ba", "Zn"])
Atoms = tuple[int, ...]


def links_of(system: System) -> Floats:
    """The vector from each atom to each other, which in a cell is to its nearest image."""
    if system.cell is None:
        return system.positions - system.positions[:, None]
    from farm.chemistry.images import all_links  # late, since Numba is slow to import

    return all_links(system.lattice, system.positions)


class Topology:
    """With `free_ions`, a metal that forms ions is a molecule of its own.

    The `partial` bonds count however long they are, as those of a saddle point should.
    """

    def __init__(
        self, system: System, free_ions: bool = True, partial: Sequence[Atoms] = ()
    ) -> None:
        self.system = system
        self.partial = partial
        self.graph: Any = nx.Graph()
        self.graph.add_nodes_from((i, {"symbol": s}) for i, s in enumerate(system.symbols))
        self.reach = np.zeros((len(system.symbols),) * 2)  # each pair is bonded within this
        if not system.is_model:
            radii = [
                -np.inf if free_ions and s in IONS else covalent_radius(s) for s in system.symbols
            ]
            apart = np.linalg.norm(links_of(system), axis=-1)
            self.reach = _BONDED * np.add.outer(radii, radii)
            shared = np.outer(np.isin(system.symbols, "H"), np.isin(system.symbols, _SHARERS))
            self.reach[shared | shared.T] = _SHARED
            bonded = np.triu(apart < self.reach, 1)
            self.graph.add_edges_from([*np.argwhere(bonded).tolist(), *partial])
        self.molecules: list[list[int]] = sorted(map(sorted, nx.connected_components(self.graph)))
        self.bonds: list[Atoms] = sorted(self.graph.edges)

    def neighbours(self, atom: int) -> list[int]:
        return sorted(self.graph[atom])

    def angles(self) -> list[Atoms]:
        return [
            (i, centre, k)
            for centre in self.graph
            for i, k in itertools.combinations(self.neighbours(centre), 2)
        ]

    def bridged(self) -> list[Atoms]:
        """Pairs of atoms that share a proton, and have no bond of their own."""
        pairs = {(i, k) for i, centre, k in self.angles() if self.system.symbols[centre] == "H"}
        return sorted(pair for pair in pairs if not self.graph.has_edge(*pair))

    def dihedrals(self, axes: Sequence[Atoms] | None = None) -> list[Atoms]:
        """About these pairs of atoms, or else about the bonds."""
        return [
            (i, j, k, m)
            for j, k in (self.bonds if axes is None else axes)
            for i in self.neighbours(j)
            for m in self.neighbours(k)
            if len({i, j, k, m}) == 4
            and not (axes and (self.graph.has_edge(i, k) or self.graph.has_edge(j, m)))
        ]

    def separations(self) -> Any:
        """The number of bonds between atoms: infinite between molecules."""
        return nx.floyd_warshall_numpy(self.graph, nodelist=range(len(self.graph)))

    def rotors(self) -> Iterator[tuple[int, int, list[int]]]:
        """Each bond that a part can turn about, and the atoms of that part."""
        for j, k in sorted(map(sorted, nx.bridges(self.graph))):
            cut = nx.restricted_view(self.graph, [], [(j, k)])
            side = min((nx.node_connected_component(cut, end) for end in (j, k)), key=len)
            if len(side) > 1:
                yield j, k, sorted(side - {j, k})

    def classes(self) -> list[int]:
        """For each atom, the first one that the bonds cannot tell from it."""
        labels: list[Any] = list(self.system.symbols)
        for _ in self.graph:
            seen = [(labels[i], *sorted(labels[j] for j in self.graph[i])) for i in self.graph]
            labels, before = [seen.index(label) for label in seen], labels
            if labels == before:
                break
        return labels

    def permutations(self, by_mass: bool, keeps_bonds: bool = True) -> Iterator[Atoms]:
        """Every relabelling of like atoms, by default only if it keeps the bonds."""
        graph = self.graph.copy() if keeps_bonds else nx.create_empty_copy(self.graph)
        for atom, symbol in enumerate(self.system.symbols):
            graph.nodes[atom]["kind"] = symbol, round(self.system.masses[atom]) if by_mass else 0
        for mapping in nx.vf2pp_all_isomorphisms(graph, graph, node_label="kind"):
            yield tuple(mapping[atom] for atom in range(len(graph)))
