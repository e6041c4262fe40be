"""The valence terms of a topology. Equivalent terms share one parameter."""

import itertools
from typing import NamedTuple

import numpy as np

from farm.chemistry.topology import Atoms, Topology
from farm.chemistry.units import ANGSTROM
from farm.engines.forcefield.valence import (
    ANGLE,
    BOND,
    DIHEDRAL,
    HALF_BOND,
    HYDROGEN_BOND,
    IMPROPER,
)

POLAR = frozenset(["N", "O", "F", "S", "Cl", "Br", "I"])
_HYDROGEN_BONDS = (1.7 * ANGSTROM, 2.3 * ANGSTROM)  # where each of two terms is at half strength
_KINDS = ("bond", "angle", "dihedral", "improper", "hydrogen bond")
# By kind, the prior mean and width of the coefficient of each power. In hartree.
_POWERS: dict[int, dict[int, tuple[float, float]]] = {
    BOND: {1: (0, 0.05), 2: (0.9, 0.6), 3: (0, 0.6), 4: (0, 0.6)},
    ANGLE: {1: (0, 0.05), 2: (0.08, 0.06), 3: (0, 0.03), 4: (0.02, 0.02)},
    DIHEDRAL: {1: (0, 0.01), 2: (0, 0.02), 3: (0, 0.005), 4: (0, 0.002)},
    IMPROPER: {2: (0.01, 0.05), 4: (0, 0.01)},
    HYDROGEN_BOND: {1: (0, 0.005), 2: (0, 0.005)},
}
# The prior width of a coupling is the product of two of these.
_SIZES = {BOND: 0.4, ANGLE: 0.15, DIHEDRAL: 0.05, HYDROGEN_BOND: 0.1}


class Parameters:
    """Named parameters with their priors. The first is the constant zero."""

    def __init__(self) -> None:
        self.index = {"zero": 0}
        self.rows = [(0.0, 0.0, True)]

    def get(self, name: str, mean: float, width: float, is_linear: bool = True) -> int:
        if name not in self.index:
            self.index[name] = len(self.rows)
            self.rows.append((mean, width, is_linear))
        return self.index[name]


class _Coordinate(NamedTuple):
    kind: int
    atoms: Atoms
    name: str


class Valence:
    def __init__(self, topology: Topology, hydrogen_bonds: bool) -> None:
        symbols = topology.system.symbols
        self.labels = [f"{symbols[first]}{first + 1}" for first in topology.classes()]
        self.links: list[Atoms] = []
        self.rows: list[Atoms] = []
        self._zeros: dict[str, list[float]] = {}
        self._found: list[_Coordinate] = []
        x = topology.system.positions
        self._shared = {j for _, j, _ in topology.angles() if symbols[j] == "H"}
        for i, j in [*topology.bonds, *topology.bridged()]:
            self._add(BOND, (i, j), [(i, j)], float(np.linalg.norm(x[i] - x[j])))
        for i, j, k in topology.angles():
            u, v = x[i] - x[j], x[k] - x[j]
            self._add(ANGLE, (i, j, k), [(j, i), (j, k)], u @ v / np.sqrt(u @ u * (v @ v)))
        for atoms in topology.dihedrals() + topology.dihedrals(topology.bridged()):
            self._add(DIHEDRAL, atoms, list(itertools.pairwise(atoms)))
        for centre in topology.graph:
            if len(around := topology.neighbours(centre)) == 3:
                self._add(IMPROPER, (centre,), [(centre, atom) for atom in around])
        apart = topology.separations()
        polar = [atom for atom, symbol in enumerate(symbols) if hydrogen_bonds and symbol in POLAR]
        for donor, acceptor in itertools.permutations(polar, 2):
            for h in topology.neighbours(donor):
                if symbols[h] != "H" or apart[h, acceptor] <= 3:
                    continue
                for reach in _HYDROGEN_BONDS:
                    links = [(h, acceptor), (h, donor)]
                    self._add(HYDROGEN_BOND, (donor, h, acceptor), links, reach)

    def zeros(self) -> list[float]:
        """Equivalent coordinates share their mean, so that the energy is symmetric."""
        return [float(np.mean(self._zeros[found.name])) for found in self._found]

    def terms(self, parameters: Parameters, couplings: bool) -> list[tuple[Atoms, int]]:
        """The four factors of each term, and its parameter. The first term is the constant."""
        terms: list[tuple[Atoms, int]] = []

        def add(factors: Atoms, name: str, mean: float, width: float) -> None:
            padded = (*factors, *[len(self._found)] * (4 - len(factors)))
            terms.append((padded, parameters.get(name, mean, width)))

        add((), "constant", 0, np.inf)
        for i, (one, zero) in enumerate(zip(self._found, self.zeros(), strict=True)):
            for power, (mean, width) in _POWERS[one.kind].items():
                is_straight = one.kind == ANGLE and power == 1 and zero < -0.97
                add((i,) * power, f"{one.name} ^{power}", 0.06 if is_straight else mean, width)
        for (i, one), (j, two) in itertools.combinations(enumerate(self._found), 2):
            shared = set(one.atoms) & set(two.atoms)
            if not couplings or not shared or IMPROPER in (one.kind, two.kind):
                continue
            where = self._relation(one, two, shared)
            for a, b in _coupled_powers(one, two, len(shared)):
                names = " * ".join(sorted([f"{one.name} ^{a}", f"{two.name} ^{b}"]))
                width = _SIZES[one.kind] * _SIZES[two.kind]
                add((i,) * a + (j,) * b, f"{names} at {where}", 0, width)
        return terms

    def _relation(self, one: _Coordinate, two: _Coordinate, shared: set[int]) -> str:
        """The shared atoms, each with its depth in both coordinates."""

        def depths(atom: int) -> list[int]:
            places = [(c.atoms.index(atom), len(c.atoms) - 1) for c in (one, two)]
            found = [min(at, last - at) for at, last in places]
            return [found[0], places[1][0]] if two.kind == HYDROGEN_BOND else sorted(found)

        return " ".join(sorted(f"{self.labels[atom]}{depths(atom)}" for atom in shared))

    def _add(self, kind: int, atoms: Atoms, links: list[tuple[int, int]], zero: float = 0) -> None:
        labels = [self.labels[atom] for atom in atoms]
        ordered = [*labels, f"{zero:.1f}"] if kind == HYDROGEN_BOND else min(labels, labels[::-1])
        name = f"{_KINDS[kind]} {'-'.join(ordered)}"
        rows = []
        for i, j in links:
            if (link := (min(i, j), max(i, j))) not in self.links:
                self.links.append(link)
            rows.append(2 * self.links.index(link) + (i > j))
        is_half = kind == BOND and not self._shared.isdisjoint(atoms)
        self.rows.append((HALF_BOND if is_half else kind, *rows, *rows[:1] * (3 - len(rows))))
        self._zeros.setdefault(name, []).append(zero)
        self._found.append(_Coordinate(kind, atoms, name))


def _coupled_powers(one: _Coordinate, two: _Coordinate, shared: int) -> list[tuple[int, int]]:
    """`one` is of the earlier kind."""
    is_inside = shared == len(one.atoms)
    if two.kind == HYDROGEN_BOND:
        if one.kind not in (BOND, ANGLE):
            return []
        return [(1, 1), (2, 1)] if is_inside else [(1, 1)]
    if two.kind == DIHEDRAL:
        return [(1, 1), (1, 2)] if is_inside else []
    if is_inside or two.kind == BOND:
        return [(1, 1), (2, 1), (1, 2)]
    return [(1, 1)] if shared == len(one.atoms) - 1 else []
