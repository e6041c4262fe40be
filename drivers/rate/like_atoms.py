"""The exchanges of like atoms that the reactants can make.

A label that they move, as a methyl group's turn moves its D, is in each of those places by turns.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.internals import wrapped
from drivers.common.conformers.symmetry import Symmetry
from drivers.common.structure.point_group import operations
from drivers.rate.reaction import Reaction
from farm.basics.arrays import Floats, Integers
from farm.basics.errors import InputError
from farm.chemistry.system import System
from farm.chemistry.topology import Atoms


class LikeMolecules:
    """The reactants, or with its `changing` bonds a saddle point. Each has its own mirror image."""

    def __init__(self, reaction: Reaction, x: Floats, changing: Sequence[Atoms] = ()) -> None:
        whole = reaction.job.system
        self._atoms = [list(range(len(x)))] if changing else reaction.molecules
        systems = (
            System(np.take(whole.symbols, at).tolist(), x[at], masses=whole.masses[at])
            for at in self._atoms
        )
        self._flexibilities = [Flexibility(system, changing) for system in systems]
        self._symmetries = [*map(Symmetry, self._flexibilities)]

    @property
    def chiral(self) -> int:
        """How many have a stereocentre that keeps them from their mirror image."""
        return sum(bool(symmetry.exchanges.signs.min() > 0) for symmetry in self._symmetries)

    def distance(self, x: Floats, other: Floats) -> float:
        """The largest change of a torsion or a pucker, however like atoms are exchanged."""
        distances = []
        for at, flexibility, symmetry in zip(
            self._atoms, self._flexibilities, self._symmetries, strict=True
        ):
            images = symmetry.exchanges.images(x[at])
            changes = [
                of(images) - of(other[at]) for of in (flexibility.torsions, flexibility.shape)
            ]
            distances.append(np.abs(wrapped(np.hstack(changes))).max(axis=1, initial=0).min())
        return float(max(distances))

    def exchanges(self) -> list[Integers]:
        """Orders of all the atoms, from which every other follows."""
        found = []
        for at, symmetry in zip(self._atoms, self._symmetries, strict=True):
            for order in (*symmetry.exchanges.orders, *symmetry.turns_of_tops, *symmetry.others):
                found.append(self._of_all(at, order))
        return found

    def _of_all(self, atoms: list[int], order: Integers) -> Integers:
        whole = np.arange(sum(map(len, self._atoms)))
        whole[atoms] = np.take(atoms, order)
        return whole


class _Labelled(NamedTuple):
    """An isotopologue, and the bonds that change in it."""

    masses: tuple[float, ...]
    formed: frozenset[Atoms]
    broken: frozenset[Atoms]

    def exchanged(self, order: Integers) -> "_Labelled":
        places = np.argsort(order).tolist()
        formed, broken = (
            frozenset(tuple(sorted(places[atom] for atom in bond)) for bond in bonds)
            for bonds in (self.formed, self.broken)
        )
        return _Labelled(tuple(np.take(self.masses, order).tolist()), formed, broken)

    def placements(self, orders: Sequence[Integers]) -> Floats:
        """The masses that any sequence of these exchanges leaves at the same changing bonds."""
        found = {self: None}
        fresh = [self]
        while fresh:
            reached = dict.fromkeys(one.exchanged(order) for one in fresh for order in orders)
            fresh = [one for one in reached if one not in found]
            found |= reached
        return np.array([one.masses for one in found if one[1:] == self[1:]])


class Labels:
    """Where an isotopologue's labels can be, in the reaction of its atoms as they are numbered."""

    def __init__(
        self, reaction: Reaction, reactant: Floats, formed: list[Atoms], broken: list[Atoms]
    ) -> None:
        self._reaction = reaction
        self._reactant = reactant
        self._changing = frozenset(formed), frozenset(broken)
        self._known: dict[bytes, tuple[Floats, Floats]] = {}

    @functools.cached_property
    def _molecules(self) -> LikeMolecules | None:
        """None for a model, and where there are too many exchanges to go through."""
        with contextlib.suppress(InputError):
            return (
                None
                if self._reaction.job.natural
                else LikeMolecules(self._reaction, self._reactant)
            )
        return None

    @property
    def are_both_chiral(self) -> bool:
        molecules = self._molecules if self._reaction.is_bimolecular else None
        return molecules is not None and molecules.chiral == 2

    def placements(self, masses: Floats, is_saddle: bool) -> Floats:
        """A row of masses for each, with these first."""
        if np.array_equal(masses, self._reaction.masses[""]):
            return masses[None]
        if (key := masses.tobytes()) not in self._known:
            within, between = self._exchanges
            labels = tuple(masses.tolist())
            self._known[key] = (
                _Labelled(labels, frozenset(), frozenset()).placements(within),
                _Labelled(labels, *self._changing).placements(within + between),
            )
        return self._known[key][is_saddle]

    @functools.cached_property
    def _exchanges(self) -> tuple[list[Integers], list[Integers]]:
        """Within each reactant, and of two like ones, which can take either part in the saddle.

        If no bond changes, the reaction may itself be such an exchange, so only rigid ones count.
        """
        system = self._reaction.job.at(self._reactant).system
        if not (self._molecules and any(self._changing)):
            return [one.order for one in operations(system.positions, system.masses)], []
        is_pair = self._reaction.is_bimolecular
        return self._molecules.exchanges(), Symmetry(Flexibility(system)).others if is_pair else []
