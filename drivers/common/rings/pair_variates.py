"""Control variates that follow the distances between atoms, for the noise that a Hessian leaves.

Most of that noise arises because a bond stretches when its beads spread sideways, and because the
centroids move. Each variate is phi . grad U - kT div phi, whose mean is zero, for a field phi that
moves one pair of atoms. Within this file, arrays are (3, atoms or pairs, paths, beads).
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from drivers.common.rings.dynamics import Ring
from drivers.common.rings.local import Curvature
from drivers.common.rings.modes import Variables, spring_frequencies
from farm.basics.arrays import Floats, Integers
from farm.chemistry.elements import covalent_radius
from farm.chemistry.system import System
from farm.chemistry.topology import Topology, links_of
from farm.chemistry.units import ANGSTROM, WAVENUMBER

_STIFF = 4000 * WAVENUMBER, 1500 * WAVENUMBER  # the fields are smoothed as such bonds would be
_SOFT = 700 * WAVENUMBER
_PER_BOND = 4 * len(_STIFF) + 1 + 5
_POWERS = 2, 5, 8  # of 1 / r, in the fields that move whole molecules
_MOST_BONDS, _NEAREST, _CONTACTS = 6, 7, 10  # of one atom


class Neighbourhoods(NamedTuple):
    """The pairs are chosen from the starting geometry. Poor ones add no bias.

    A cell has only its covalent bonds, since other neighbours part for good in a liquid.
    """

    bonds: Integers  # (pairs, 2), hydrogen bonds included
    near: Integers  # (pairs, 2): those whose centroids are followed
    contacts: Integers  # (pairs, 2): the bonds and the near heavy atoms that join two molecules
    shifts: Floats  # (contacts, atoms): 1 / M on the first molecule, and -1 / M on the second
    columns: list[Integers]  # for each atom, the variates that concern it
    offsets: Floats  # (3, bonds, 1, 1): the lattice vector that makes each bond whole, or zero
    curvature: Curvature | None = None  # in the place of each centroid's own

    @classmethod
    def of(cls, system: System) -> "Neighbourhoods":
        atoms = range(len(system.symbols))
        if system.is_model or len(atoms) == 1:
            none = np.zeros((0, 2), dtype=np.int64)
            return cls(
                none,
                none,
                none,
                np.zeros((0, len(atoms))),
                [none[:, 0] for _ in atoms],
                np.zeros(1),
            )
        vectors, topology = links_of(system), Topology(system)
        apart = np.linalg.norm(vectors, axis=2)
        is_periodic = system.cell is not None
        radii = np.array([covalent_radius(symbol) for symbol in system.symbols])
        order = np.argsort(apart, axis=1, kind="stable")
        reach = 1.2 * (radii + radii[:, None]) + 0.6 * ANGSTROM
        is_bonded = apart < (topology.reach if is_periodic else reach)
        bonds_by_atom = [
            {(min(a, b), max(a, b)) for b in order[a, 1 : 1 + _MOST_BONDS] if is_bonded[a, b]}
            for a in atoms
        ]
        near_by_atom = [{*itertools.combinations(sorted(order[a, :_NEAREST]), 2)} for a in atoms]
        near_by_atom = bonds_by_atom if is_periodic else near_by_atom
        bonds, near = sorted(set().union(*bonds_by_atom)), sorted(set().union(*near_by_atom))
        inverse = np.zeros((len(atoms), len(atoms)))  # each atom's molecule, over its mass
        for indices in topology.molecules:
            inverse[np.ix_(indices, indices)] = 1 / system.masses[indices].sum()
        heavy = [pair for pair in near if "H" not in (system.symbols[atom] for atom in pair)]
        joining = [pair for pair in dict.fromkeys(bonds + heavy) if not inverse[pair]]
        contacts = np.array(joining, np.int64).reshape(-1, 2)
        shifts = inverse[contacts[:, 0]] - inverse[contacts[:, 1]]
        names = [*near, *itertools.product(range(_PER_BOND), bonds)]
        places = {name: place for place, name in enumerate(names)}
        columns = [
            sorted(places[name] for name in [*pairs, *itertools.product(range(_PER_BOND), links)])
            for pairs, links in zip(near_by_atom, bonds_by_atom, strict=True)
        ]
        for atom, indices in enumerate(columns):
            touching = np.argsort(apart[atom, contacts].sum(axis=1), kind="stable")[:_CONTACTS]
            indices += [
                len(names) + n * len(contacts) + k for n in range(len(_POWERS)) for k in touching
            ]
        i, j = (pairs := np.array(bonds, dtype=np.int64).reshape(-1, 2)).T
        offsets = vectors[j, i] - (system.positions[i] - system.positions[j])
        return cls(
            pairs,
            np.array(near, dtype=np.int64),
            contacts,
            shifts,
            [np.array(column, dtype=np.int64) for column in columns],
            offsets.T[:, :, None, None] if is_periodic else np.zeros((1, 1, 1, 1)),
        )


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


@functools.lru_cache(64)
def _smoothing(beads: int, beta: float, frequency: float) -> Floats:
    """The matrix over the beads that scales each normal mode by 1 / (1 + (w_k / frequency)^2)."""
    waves = Variables.normal(beads, beta).waves
    return np.asarray(
        waves / (1 + spring_frequencies(beads, beta) ** 2 / frequency**2) @ waves / beads
    )


def _of_centroids(ring: Ring, pairs: Neighbourhoods, x: Floats, gradients: Floats) -> Floats:
    """phi moves the centroids of a pair apart, by 1 / (m r^2) each. It has no divergence."""
    i, j = pairs.near.T
    masses = ring.masses.values[:, None]
    centroids = x.mean(axis=3)
    accelerations = gradients.sum(axis=3) / masses
    apart = centroids[:, i] - centroids[:, j] + pairs.offsets[..., 0]
    return _dot(apart, accelerations[:, i] - accelerations[:, j]) / _dot(apart, apart) ** 1.5


def _of_molecules(ring: Ring, pairs: Neighbourhoods, x: Floats, gradients: Floats) -> list[Floats]:
    """phi moves two whole molecules apart, by 1 / (M r^n) each, where r is their contact's length.

    That stretches none of their own bonds, so these follow the slow breathing of a cluster.
    """
    i, j = pairs.contacts.T
    centroids = x.mean(axis=3)
    apart = centroids[:, i] - centroids[:, j]
    accelerations = pairs.shifts @ gradients.sum(axis=3)
    lengths = np.sqrt(_dot(apart, apart))
    mobility = np.ptp(pairs.shifts, axis=1, keepdims=True) / ring.beta
    work = _dot(apart, accelerations)
    return [(work - (2 - power) * mobility) / lengths ** (power + 1) for power in _POWERS]


def _of_bonds(ring: Ring, pairs: Neighbourhoods, x: Floats, gradients: Floats) -> list[Floats]:
    """phi stretches a bead's bond, or shifts both of its atoms, by a smoothed function s."""
    i, j = pairs.bonds.T
    masses = ring.masses.values[:, None, None]
    beads = x.shape[3]
    apart = x[:, i] - x[:, j] + pairs.offsets
    centre = apart.mean(axis=3, keepdims=True)
    lengths = np.sqrt(_dot(apart, apart))
    spread, directions = apart - centre, apart / lengths
    along = _dot(spread, centre)
    # Each s, with its derivatives by its own bead's vector and by the centroid's.
    functions = [
        (lengths, directions, 0 * centre),
        (along, centre, spread - centre),
        (_dot(spread, spread), 2 * spread, -2 * spread),
        (along**2, 2 * along * centre, 2 * along * (spread - centre)),
    ]
    mobility = (1 / masses[i] + 1 / masses[j]) / ring.beta
    accelerations = gradients[:, i] / masses[i] - gradients[:, j] / masses[j]
    work = _dot(directions, accelerations) - 2 * mobility / lengths
    found = [work]
    diagonals = [_dot(directions, by_bead) for _, by_bead, _ in functions]
    for frequency in _STIFF:
        matrix = _smoothing(beads, ring.beta, frequency)
        smooth_work, smooth_directions = work @ matrix, directions @ matrix
        for (s, _, by_centre), diagonal in zip(functions, diagonals, strict=True):
            divergence = matrix[0, 0] * diagonal + _dot(smooth_directions, by_centre) / beads
            found.append(s * smooth_work - mobility * divergence)
    # A shift of both atoms that depends only on their difference has no divergence.
    together = (gradients[:, i] + gradients[:, j]) @ (
        _smoothing(beads, ring.beta, _SOFT) - 1 / beads
    )
    stretch = lengths - lengths.mean(axis=2, keepdims=True)
    found += itertools.accumulate([_dot(together, directions), *[stretch] * 3], np.multiply)
    return [variate.sum(axis=2) for variate in (*found, _dot(together, centre) * along)]


def pair_variates(ring: Ring, pairs: Neighbourhoods, paths: Floats, gradients: Floats) -> Floats:
    """An array (paths, variates). `gradients` are those of all that acts on a bead but springs."""
    if not len(pairs.near):
        return np.zeros((len(paths), 0))
    beads = paths.shape[1]
    bends = 2 * paths - np.roll(paths, 1, 1) - np.roll(paths, -1, 1)
    total = gradients / beads + beads / ring.beta**2 * ring.masses.values[:, None] * bends
    x, total = (np.ascontiguousarray(array.transpose(3, 2, 0, 1)) for array in (paths, total))
    near, bonds = _of_centroids(ring, pairs, x, total), _of_bonds(ring, pairs, x, total)
    return np.vstack([near, *bonds, *_of_molecules(ring, pairs, x, total)]).T
