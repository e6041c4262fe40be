"""Control variates that follow the distances between atoms, for the noise that a Hessian leaves.

Most of that noise arises because a bond stretches when its beads spread sideways, and because the
centroids move. Each variate is phi . grad U - kT div phi, whose mean is zero, for a field phi that
moves one pair of atoms. Within this file, arrays are (3, atoms or pairs, paths, beads).
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from drivers.common.paths.dynamics import Ring
from drivers.common.paths.local import spring_squares
from drivers.common.paths.modes import Variables
from farm.basics.arrays import Floats, Integers
from farm.chemistry.system import System
from farm.chemistry.topology import covalent_radius
from farm.chemistry.units import ANGSTROM, WAVENUMBER

_STIFF = 4000 * WAVENUMBER, 1500 * WAVENUMBER  # the fields are smoothed as such bonds would be
_SOFT = 700 * WAVENUMBER
_PER_BOND = 4 * len(_STIFF) + 1 + 5
_MOST_BONDS, _NEAREST = 6, 7  # of one atom


class Neighbourhoods(NamedTuple):
    """The pairs are chosen from the starting geometry. Poor ones add no bias."""

    bonds: Integers  # (pairs, 2), hydrogen bonds included
    near: Integers  # (pairs, 2): those whose centroids are followed
    columns: list[Integers]  # for each atom, the variates that concern it

    @classmethod
    def of(cls, system: System) -> "Neighbourhoods":
        atoms = range(len(system.symbols))
        if system.is_model or len(atoms) == 1:
            none = np.zeros((0, 2), dtype=np.int64)
            return cls(none, none, [none[:, 0] for _ in atoms])
        apart = np.linalg.norm(system.positions - system.positions[:, None], axis=2)
        radii = np.array([covalent_radius(symbol) for symbol in system.symbols])
        order = np.argsort(apart, axis=1, kind="stable")
        is_bonded = apart < 1.2 * (radii + radii[:, None]) + 0.6 * ANGSTROM
        own_bonds = [
            {(min(a, b), max(a, b)) for b in order[a, 1 : 1 + _MOST_BONDS] if is_bonded[a, b]}
            for a in atoms
        ]
        own_near = [{*itertools.combinations(sorted(order[a, :_NEAREST]), 2)} for a in atoms]
        bonds, near = sorted(set().union(*own_bonds)), sorted(set().union(*own_near))
        names = [*near, *itertools.product(range(_PER_BOND), bonds)]
        places = {name: place for place, name in enumerate(names)}
        columns = [
            sorted(places[name] for name in [*pairs, *itertools.product(range(_PER_BOND), links)])
            for pairs, links in zip(own_near, own_bonds, strict=True)
        ]
        return cls(
            np.array(bonds, dtype=np.int64).reshape(-1, 2),
            np.array(near, dtype=np.int64),
            [np.array(own, dtype=np.int64) for own in columns],
        )


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


@functools.lru_cache(64)
def _smoothing(beads: int, beta: float, frequency: float) -> Floats:
    """The matrix over the beads that scales each normal mode by 1 / (1 + (w_k / frequency)^2)."""
    waves = Variables.normal(beads, beta).waves
    return np.asarray(waves / (1 + spring_squares(beads, beta) / frequency**2) @ waves / beads)


def _of_centroids(ring: Ring, pairs: Integers, x: Floats, gradients: Floats) -> Floats:
    """phi moves the centroids of a pair apart, by 1 / (m r^2) each. It has no divergence."""
    (i, j), masses = pairs.T, ring.masses.values[:, None]
    centroids, accelerations = x.mean(axis=3), gradients.sum(axis=3) / masses
    apart = centroids[:, i] - centroids[:, j]
    return _dot(apart, accelerations[:, i] - accelerations[:, j]) / _dot(apart, apart) ** 1.5


def _of_bonds(ring: Ring, pairs: Integers, x: Floats, gradients: Floats) -> list[Floats]:
    """phi stretches a bead's bond, or shifts both of its atoms, by a smoothed function s."""
    (i, j), masses, beads = pairs.T, ring.masses.values[:, None, None], x.shape[3]
    apart = x[:, i] - x[:, j]
    centre, lengths = apart.mean(axis=3, keepdims=True), np.sqrt(_dot(apart, apart))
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
    found, own_terms = [work], [_dot(directions, by_own) for _, by_own, _ in functions]
    for frequency in _STIFF:
        matrix = _smoothing(beads, ring.beta, frequency)
        smooth_work, smooth_directions = work @ matrix, directions @ matrix
        for (s, _, by_centre), own in zip(functions, own_terms, strict=True):
            divergence = matrix[0, 0] * own + _dot(smooth_directions, by_centre) / beads
            found.append(s * smooth_work - mobility * divergence)
    # A shift of both atoms that depends only on their difference has no divergence.
    together = (gradients[:, i] + gradients[:, j]) @ (
        _smoothing(beads, ring.beta, _SOFT) - 1 / beads
    )
    stretch = lengths - lengths.mean(axis=2, keepdims=True)
    found += itertools.accumulate([_dot(together, directions), *[stretch] * 3], np.multiply)
    return [own.sum(axis=2) for own in (*found, _dot(together, centre) * along)]


def pair_variates(ring: Ring, pairs: Neighbourhoods, paths: Floats, gradients: Floats) -> Floats:
    """An array (paths, variates). `gradients` are those of all that acts on a bead but springs."""
    if not len(pairs.near):
        return np.zeros((len(paths), 0))
    beads, bends = paths.shape[1], 2 * paths - np.roll(paths, 1, 1) - np.roll(paths, -1, 1)
    total = gradients / beads + beads / ring.beta**2 * ring.masses.values[:, None] * bends
    x, total = (np.ascontiguousarray(own.transpose(3, 2, 0, 1)) for own in (paths, total))
    return np.vstack(
        [_of_centroids(ring, pairs.near, x, total), *_of_bonds(ring, pairs.bonds, x, total)]
    ).T
