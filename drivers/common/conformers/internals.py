"""Redundant internal coordinates, and minimisation in them (Pulay and Fogarasi, 1992).

A torsion is a curved path for the atoms, which Cartesian steps take many gradients to follow.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.chemistry.topology import Atoms, Topology
from farm.chemistry.units import ANGSTROM

_STRAIGHT = np.radians(160)
_CONTACT = 2.7 * ANGSTROM  # within this, atoms of different molecules hold each other
# The first guess at each kind of force constant, in atomic units.
_BOND, _ANGLE, _TORSION, _OUT_OF_PLANE, _BETWEEN, _CARTESIAN = 0.45, 0.16, 0.004, 0.04, 0.02, 1e-4
_NUDGE = 1e-6  # bohr
_LONGEST_STEP = 0.4  # of any coordinate, in bohr or radians


def rows_of(groups: Sequence[Sequence[int]], width: int) -> Integers:
    return np.array(groups, dtype=np.int64).reshape(-1, width)


def unit_vectors(x: Floats, start: Integers, end: Integers) -> Floats:
    """Here and below, `x` is one geometry or an array of them."""
    apart = x[..., end, :] - x[..., start, :]
    return np.asarray(apart / np.linalg.norm(apart, axis=-1, keepdims=True))


def cosines(x: Floats, atoms: Integers) -> Floats:
    i, j, k = atoms.T
    return np.asarray(np.sum(unit_vectors(x, j, i) * unit_vectors(x, j, k), axis=-1))


def dihedrals(x: Floats, atoms: Integers) -> Floats:
    i, j, k, m = atoms.T
    first, axis, last = unit_vectors(x, i, j), unit_vectors(x, j, k), unit_vectors(x, k, m)
    far = np.cross(axis, last)
    sine, cosine = (np.sum(vector * far, axis=-1) for vector in (first, np.cross(first, axis)))
    return np.asarray(np.arctan2(sine, cosine))


def wrapped(angles: Floats) -> Floats:
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)


def is_bent(x: Floats, atoms: Atoms) -> bool:
    """Whether no three successive ones of these atoms are in a line."""
    triples = [atoms[first : first + 3] for first in range(len(atoms) - 2)]
    return bool(np.all(cosines(x, rows_of(triples, 3)) > np.cos(_STRAIGHT)))


class Internals:
    """Dihedrals, distances, angles, the bends of straight groups, and weakly the positions."""

    def __init__(self, topology: Topology, x: Floats) -> None:
        torsions = [atoms for atoms in topology.dihedrals() if is_bent(x, atoms)]
        centres = [atom for atom in topology.graph if topology.graph.degree[atom] == 3]
        pyramids = [(atom, *topology.neighbours(atom)) for atom in centres]
        pyramids = [atoms for atoms in pyramids if is_bent(x, atoms)]
        contacts = [
            pair
            for one, other in itertools.combinations(topology.molecules, 2)
            for pair in itertools.product(one, other)
            if np.linalg.norm(x[pair[0]] - x[pair[1]]) < _CONTACT
        ]
        self._dihedrals = rows_of(torsions + pyramids, 4)
        self._pairs = rows_of(topology.bonds + contacts, 2)
        self._angles = rows_of([atoms for atoms in topology.angles() if is_bent(x, atoms)], 3)
        self._lines = rows_of([atoms for atoms in topology.angles() if not is_bent(x, atoms)], 3)
        self._axes = [{*atoms[1:3]} for atoms in torsions]
        self.stiffness = np.concatenate(
            [
                np.full(len(torsions), _TORSION),
                np.full(len(pyramids), _OUT_OF_PLANE),
                np.full(len(topology.bonds), _BOND),
                np.full(len(contacts), _BETWEEN),
                np.full(len(self._angles) + self._lines.size, _ANGLE),
                np.full(x.size, _CARTESIAN),
            ]
        )

    def values(self, x: Floats) -> Floats:
        first, second = self._pairs.T
        i, j, k = self._lines.T
        bends = unit_vectors(x, j, i) + unit_vectors(x, j, k)
        parts = [
            dihedrals(x, self._dihedrals),
            np.linalg.norm(x[..., first, :] - x[..., second, :], axis=-1),
            np.arccos(cosines(x, self._angles)),
            bends.reshape(*x.shape[:-2], self._lines.size),
            x.reshape(*x.shape[:-2], -1),
        ]
        return np.concatenate(parts, axis=-1)

    def change(self, before: Floats, after: Floats) -> Floats:
        change = after - before
        change[..., : len(self._dihedrals)] = wrapped(change[..., : len(self._dihedrals)])
        return change

    def wilson(self, x: Floats) -> Floats:
        """The derivative of each coordinate by each Cartesian one."""
        nudged = x + _NUDGE * np.eye(x.size).reshape(-1, *x.shape)
        return self.change(self.values(x), self.values(nudged)).T / _NUDGE

    def to_cartesian(self, x: Floats) -> Floats:
        """The matrix that gives the step which comes nearest to a change of the coordinates."""
        wilson = self.wilson(x)
        weighted = wilson.T * self.stiffness
        return np.asarray(np.linalg.solve(weighted @ wilson, weighted))

    def moved(self, x: Floats, change: Floats) -> Floats:
        """The geometry whose coordinates are as near as can be to those of `x` plus the change."""
        goal = self.values(x) + change
        for _ in range(3):
            step = self.to_cartesian(x) @ self.change(self.values(x), goal)
            x = x + step.reshape(x.shape)
        return x

    def twisted(self, x: Floats, turns: dict[Atoms, float]) -> Floats:
        """With the torsions of these bonds changed by these angles, which also works in a ring."""
        change = np.zeros(len(self.stiffness))
        for bond, angle in turns.items():
            change[np.flatnonzero([axis == {*bond} for axis in self._axes])] = angle
        goal = self.values(x) + change
        for _ in range(20):
            left = self.change(self.values(x), goal)
            step = self.to_cartesian(x) @ left
            x = x + step.reshape(x.shape) / max(1.0, np.abs(step).max() / _LONGEST_STEP)
        return x


class Relaxation:
    """One geometry on its way down. It awaits the energy and the gradient at `x`."""

    def __init__(self, topology: Topology, x: Floats) -> None:
        self.x = x
        self._internals = Internals(topology, x)
        self._hessian = np.diag(self._internals.stiffness)
        self._longest = _LONGEST_STEP
        self._last: tuple[float, Floats, Floats] | None = None  # energy, coordinates and slopes

    def step(self, energy: float, gradient: Floats) -> None:
        internals = self._internals
        values = internals.values(self.x)
        slopes = gradient.ravel() @ internals.to_cartesian(self.x)
        if self._last:
            last_energy, last_values, last_slopes = self._last
            self._learn(internals.change(last_values, values), slopes - last_slopes)
            self._longest = min(
                _LONGEST_STEP, self._longest * (1.5 if energy < last_energy else 0.4)
            )
        self._last = energy, values, slopes
        wilson = internals.wilson(self.x)
        change = -wilson @ np.linalg.solve(wilson.T @ self._hessian @ wilson, gradient.ravel())
        self.x = internals.moved(self.x, change / max(1.0, np.abs(change).max() / self._longest))

    def _learn(self, step: Floats, change: Floats) -> None:
        """The BFGS update, damped so that the Hessian stays positive (Powell, 1978)."""
        expected = self._hessian @ step
        curvature = step @ expected
        if not curvature > 0:
            return
        if step @ change < 0.2 * curvature:
            share = 0.8 * curvature / (curvature - step @ change)
            change = share * change + (1 - share) * expected
        self._hessian += np.outer(change, change) / (step @ change)
        self._hessian -= np.outer(expected, expected) / curvature
