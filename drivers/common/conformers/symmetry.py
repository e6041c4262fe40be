"""The exchanges of like atoms that leave a molecule what it is, and the geometries they equate."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from drivers.common.conformers.flexibility import Flexibility, volumes
from drivers.common.conformers.internals import rows_of, wrapped
from farm.basics.arrays import Floats, Integers
from farm.basics.errors import InputError
from farm.chemistry.topology import Atoms

MAX_EXCHANGES = 20_000
SAME = np.radians(25)  # within this in every torsion and pucker, two geometries are one conformer


class Exchanges(NamedTuple):
    """Each turns a geometry x into its image, sign * x[order]. A sign of -1 is a reflection."""

    orders: Integers
    signs: Floats

    def images(self, x: Floats) -> Floats:
        return np.asarray(self.signs[:, None, None] * x[self.orders])

    def where(self, wanted: Any) -> "Exchanges":
        return Exchanges(self.orders[wanted], self.signs[wanted])


class Symmetry:
    """All exchanges keep the bonds, the masses, the stereocentres and the double bonds.

    Those in `exchanges` leave out the turns of tops. In a cluster they also leave the molecules in
    their places, and those that cannot turn or pucker as they are. `others` generate the rest.
    """

    def __init__(self, flexibility: Flexibility) -> None:
        self._flexibility = flexibility
        self._x = flexibility.system.positions
        topology = flexibility.topology
        self._graph = topology.graph.copy()
        self._tops = {}  # the three ends, by their centre
        for atom in filter(flexibility.is_top, topology.graph):
            self._tops[atom] = [end for end in self._graph[atom] if topology.graph.degree[end] == 1]
            self._graph.remove_nodes_from(self._tops[atom])
        for atom in self._graph:
            self._graph.nodes[atom]["kind"] = flexibility.system.masses[atom], atom in self._tops
        molecules = [self._graph.subgraph(atoms).copy() for atoms in topology.molecules]
        twisting = {atom for atoms in topology.dihedrals() for atom in atoms}
        flexible = [part for part in molecules if len(molecules) == 1 or twisting & {*part}]
        rigid = [part for part in molecules if part not in flexible]
        self.exchanges = self._sound(self._within(flexible))
        self.turns_of_tops = [
            self._order({}, dict(zip(ends, np.roll(ends, 1), strict=True)))
            for ends in self._tops.values()
        ]
        self.others = [
            order for part in rigid for order in self._sound(self._within([part])).orders
        ]
        self.others += self._between(molecules)

    def matches(self, x: Floats, other: Floats, within: float = SAME) -> Any:
        """For each exchange, whether it turns `x` into the `other` geometry's conformer."""
        torsions = self._flexibility.torsions
        apart = wrapped(torsions(self.exchanges.images(x)) - torsions(other))
        return self.matches_shape(x, other) & (np.abs(apart).max(axis=1, initial=0) < within)

    def matches_shape(self, x: Floats, other: Floats) -> Any:
        """The same for the rings and pyramids alone, whatever the rotors' torsions."""
        shape = self._flexibility.shape
        apart = wrapped(shape(self.exchanges.images(x)) - shape(other))
        return np.abs(apart).max(axis=1, initial=0) < SAME

    def count_images(self, x: Floats) -> float:
        """The geometries of one conformer: its mirror image, and its atoms' other numberings."""
        return len(self.exchanges.signs) / int(self.matches(x, x).sum())

    def made_by_turns(self, exchanges: Exchanges) -> list[Integers]:
        """Those of these exchanges, and the turns of tops, that turning bonds brings about.

        Some also take a turn or a reflection of the whole molecule. Beside a partner, which stays
        where it is, they lead to another arrangement.
        """
        flexibility = self._flexibility
        if len(flexibility.topology.molecules) == 1:
            return [*exchanges.orders, *self.turns_of_tops]
        turning = {atom for rotor in flexibility.rotors + flexibility.tops for atom in rotor.part}
        staying = [atom for atom in range(len(self._x)) if atom not in turning]
        orders = *exchanges.orders[exchanges.signs > 0], *self.turns_of_tops
        return [order for order in orders if order[staying].tolist() == staying]

    def _within(self, molecules: list[Any]) -> list[dict[int, int]]:
        """Every way to map each of these molecules on to itself."""
        each = [[*itertools.islice(_mappings(part, part), MAX_EXCHANGES + 1)] for part in molecules]
        if np.prod([*map(len, each)], dtype=float) > MAX_EXCHANGES:
            raise InputError(
                f"conformers: like atoms can be exchanged in over {MAX_EXCHANGES:,} ways here, too "
                'many to search through. Write conformers = "given" for the geometry as it is'
            )
        return [
            {atom: image for mapping in choice for atom, image in mapping.items()}
            for choice in itertools.product(*each)
        ]

    def _between(self, molecules: list[Any]) -> Iterator[Integers]:
        """For each two like molecules, one way for them to change places."""
        for one, other in itertools.combinations(molecules, 2):
            for mapping in itertools.islice(_mappings(one, other), MAX_EXCHANGES):
                both_ways = mapping | {image: atom for atom, image in mapping.items()}
                if len(orders := self._sound([both_ways]).orders):
                    yield orders[0]
                    break

    def _order(self, mapping: dict[int, int], ends: dict[int, int]) -> Integers:
        return np.array([(mapping | ends).get(atom, atom) for atom in range(len(self._x))])

    def _sound(self, mappings: list[dict[int, int]]) -> Exchanges:
        """Those that keep the configuration, with a reflection or without, the identity first."""
        pairs = sorted(
            (tuple(self._with_tops(mapping, sign)), -sign)
            for mapping in mappings
            for sign in (1.0, -1.0)
        )
        orders, negated = zip(*pairs, strict=True)
        every = Exchanges(np.array(orders), -np.array(negated))
        return every.where(self._flexibility.keeps_configuration(every.images(self._x)))

    def _with_tops(self, mapping: dict[int, int], sign: float) -> Integers:
        """A top's ends follow their centre, in the order that keeps its handedness."""
        ends: dict[int, int] = {}
        for centre, three in self._tops.items():
            image = mapping.get(centre, centre)
            here, there = volumes(
                self._x, rows_of([(centre, *three), (image, *self._tops[image])], 4)
            )
            step = 1 if sign * here * there > 0 else -1
            ends |= dict(zip(three, self._tops[image][::step], strict=True))
        return self._order(mapping, ends)


def _mappings(one: Any, other: Any) -> Iterator[dict[int, int]]:
    yield from nx.vf2pp_all_isomorphisms(one, other, node_label="kind")


def orbit(atoms: Atoms, orders: Iterable[Integers]) -> tuple[Atoms, ...]:
    """Wherever these exchanges can take an atom or a pair of atoms, however often they are made."""
    table = np.array([*orders])
    found = {atoms}
    fresh = {atoms}
    while fresh:
        reached = {tuple(row) for start in fresh for row in table[:, list(start)].tolist()}
        fresh = reached - found
        found |= fresh
    return tuple(sorted(found))
