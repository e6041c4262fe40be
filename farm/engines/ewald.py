"""The Coulomb energy of a neutral periodic system of point charges, by Ewald's sums.

    E = sum' q q' erfc(a r) / r + (2 pi / V) sum_k exp(-k^2 / 4 a^2) |S(k)|^2 / k^2
        - a / sqrt(pi) sum q^2 - sum'' q q' erf(a r) / r

with S(k) = sum q exp(i k . r). Charges come in groups of one size, up to four, such as a
molecule's. Those of one group do not act on each other: they are left out of the first sum, and
make up the last. The surroundings are a conductor, so a cell's dipole costs nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.chemistry.cell import volume
from farm.engines.waves import reciprocal_space
from farm.kernels.compiled import kernel
from farm.kernels.lanes import (
    LANES,
    any_below,
    broadcast,
    if_below,
    inverse_root,
    load,
    minus,
    store,
    times,
    times_plus,
)
from farm.kernels.vectors import add_to, difference, dot, row

_DECAY = 3.5  # both sums end where their terms have fallen as exp(-_DECAY^2)
_BALANCE = 1.2  # of the two sums' costs
_LISTED = 32  # pairs of groups at a time
_DEGREE = 17  # of a polynomial that gives erf(a r) / r to one part in 1e10. It must be odd


class Ewald(NamedTuple):
    """Tables for one cell."""

    cutoff: Any
    alpha: Any
    screening: Any  # erf(a r) / r, by falling powers of 2 (r / cutoff)^2 - 1
    basis: Any  # of the reciprocal lattice
    lines: Any  # (lines, 2): the whole numbers h and k of the waves (h, k, m)
    factors: Any  # (lines, m, 2): of |S|^2 for m and -m. Of two opposite waves, one has none

    @classmethod
    def of(cls, lattice: Floats, charges: int) -> "Ewald":
        """For so many charges. The sums cover spheres, so the cell's basis does not matter."""
        from numpy.polynomial import chebyshev
        from scipy.special import erf

        size = volume(lattice[:3])
        cutoff = _BALANCE * (size**2 / charges) ** (1 / 6)
        alpha = _DECAY / cutoff
        basis = 2 * math.pi * lattice[3:]
        longest = 2 * alpha * _DECAY
        most = (longest * np.linalg.norm(lattice[:3], axis=1) / (2 * math.pi)).astype(int)
        waves = np.moveaxis(np.indices(2 * most + 1), 0, -1).reshape(-1, 2 * most[2] + 1, 3) - most
        waves = waves[len(waves) // 2 :]
        squares = np.maximum(((waves @ basis) ** 2).sum(axis=2), 1e-30)
        factors = 4 * math.pi / size * np.exp(-squares / (2 * alpha) ** 2) / squares
        factors[squares >= longest**2] = factors[0, : most[2] + 1] = 0.0
        is_kept = factors.any(axis=1) | (np.arange(len(waves)) == 0)
        lines = np.ascontiguousarray(waves[is_kept, 0, :2])
        factors = factors[is_kept]
        factors = np.stack([factors[:, most[2] :], factors[:, most[2] :: -1]], axis=2)
        factors[:, 0, 1] = 0.0
        u = chebyshev.chebpts1(_DEGREE + 1)
        r = cutoff * np.sqrt((u + 1) / 2)
        screening = chebyshev.cheb2poly(chebyshev.chebfit(u, erf(alpha * r) / r, _DEGREE))[::-1]
        return cls(cutoff, alpha, np.ascontiguousarray(screening), basis, lines, factors)


@kernel
def _within_groups(ewald: Ewald, sites: Floats, charges: Floats, size: int, out: Floats) -> float:
    """Take out each charge's share of the sum over k with itself, and with its own group."""
    energy = 0.0
    alpha = ewald.alpha
    for i in range(len(sites)):
        energy -= alpha / math.sqrt(math.pi) * charges[i] * charges[i]
        for j in range(i - i % size, i):
            apart = difference(row(sites, i), row(sites, j))
            product = charges[i] * charges[j]
            square = dot(apart, apart)
            value = math.erf(alpha * math.sqrt(square)) / math.sqrt(square)
            bell = 2 * alpha / math.sqrt(math.pi) * math.exp(-alpha * alpha * square)
            energy -= product * value
            add_to(out, i, product * (value - bell) / square, apart)
            add_to(out, j, -product * (value - bell) / square, apart)
    return energy


@kernel
def _in_lanes(sites: Floats, charges: Floats, size: int) -> Floats:
    """Each group's x, y, z and charges: (groups, 4, LANES). Lanes without a site have no charge."""
    groups = np.empty((len(sites) // size, 4, LANES))
    for group in range(len(groups)):
        for lane in range(LANES):
            site = size * group + min(lane, size - 1)
            groups[group, 0, lane], groups[group, 1, lane], groups[group, 2, lane] = row(
                sites, site
            )
            groups[group, 3, lane] = charges[site] if lane < size else 0.0
    return groups


@kernel
def _polynomial(factors: Floats, u: Any) -> tuple[Any, Any]:
    """Its value and slope in each lane. Odd and even powers are summed side by side, for speed."""
    odd = broadcast(factors[0])
    even = broadcast(factors[1])
    w = times(u, u)
    odd_by_w = odd
    even_by_w = even
    odd, even = (
        times_plus(odd, w, broadcast(factors[2])),
        times_plus(even, w, broadcast(factors[3])),
    )
    for at in range(4, _DEGREE, 2):
        odd_by_w, even_by_w = times_plus(odd_by_w, w, odd), times_plus(even_by_w, w, even)
        odd = times_plus(odd, w, broadcast(factors[at]))
        even = times_plus(even, w, broadcast(factors[at + 1]))
    by_w = times_plus(odd_by_w, u, even_by_w)
    return times_plus(odd, u, even), times_plus(times(broadcast(2.0), u), by_w, odd)


@kernel
def _screened(ewald: Ewald, links: Floats, count: int) -> float:
    """The energy of so many links. Each one's product of charges becomes its -(dE/dr) / r."""
    limit = broadcast(ewald.cutoff**2)
    scale = broadcast(2 / ewald.cutoff**2)
    energy = broadcast(0.0)
    one = broadcast(1.0)
    twice_scale = broadcast(4 / ewald.cutoff**2)
    screening = ewald.screening
    energies = np.empty((1, LANES))
    for at in range(0, 5 * count, 5):
        square = load(links, at + 3)
        product = if_below(square, limit, load(links, at + 4))
        inverse = inverse_root(square)
        smooth, by_u = _polynomial(screening, minus(times(square, scale), one))
        energy = times_plus(product, minus(inverse, smooth), energy)
        cube = times(inverse, times(inverse, inverse))
        store(links, at + 4, times(product, times_plus(twice_scale, by_u, cube)))
    store(energies, 0, energy)
    return float(energies.sum())


@kernel
def _real_space(
    ewald: Ewald,
    sites: Floats,
    charges: Floats,
    size: int,
    near: tuple[Integers, Floats],
    out: Floats,
) -> float:
    """`near` has the pairs of groups, and the vector from the one's origin to the other's.

    A link joins a site of the one to all the sites of the other: it has x, y, z, r^2 and the
    product of the charges. Those in range are listed first, with no branch that could be missed.
    """
    pairs, vectors = near
    groups = _in_lanes(sites, charges, size)
    by_site, by_group = np.zeros((len(sites), 3, LANES)), np.zeros((len(groups), 3, LANES))
    links = np.empty((_LISTED * size, 5, LANES))
    ends = np.empty((_LISTED * size, 2), np.int64)
    energy = 0.0
    limit = broadcast(ewald.cutoff**2)
    for start in range(0, len(pairs), _LISTED):
        count = 0
        for pair in range(np.uint64(start), np.uint64(min(start + _LISTED, len(pairs)))):
            between = row(vectors, pair)
            first = size * pairs[pair, 0]
            other = pairs[pair, 1]
            xs = minus(load(groups, 4 * other), broadcast(-between[0]))
            ys = minus(load(groups, 4 * other + 1), broadcast(-between[1]))
            zs = minus(load(groups, 4 * other + 2), broadcast(-between[2]))
            for site in range(np.uint64(first), np.uint64(first + size)):
                a, b, c = row(sites, site)
                x, y, z = minus(xs, broadcast(a)), minus(ys, broadcast(b)), minus(zs, broadcast(c))
                square = times_plus(x, x, times_plus(y, y, times(z, z)))
                product = times(broadcast(charges[site]), load(groups, 4 * other + 3))
                store(links, 5 * count, x)
                store(links, 5 * count + 1, y)
                store(links, 5 * count + 2, z)
                store(links, 5 * count + 3, square)
                store(links, 5 * count + 4, product)
                ends[np.uint64(count), 0] = site
                ends[np.uint64(count), 1] = other
                count += any_below(square, limit)
        energy += _screened(ewald, links, count)
        for at in range(count):
            for axis in range(3):
                here, there = 3 * ends[at, 0] + axis, 3 * ends[at, 1] + axis
                push = times(load(links, 5 * at + 4), load(links, 5 * at + axis))
                store(by_site, here, minus(load(by_site, here), push))
                store(by_group, there, minus(load(by_group, there), push))
    for n in range(len(sites)):
        for axis in range(3):
            out[n, axis] += by_group[n // size, axis, n % size] - by_site[n, axis].sum()
    return energy


@kernel
def coulomb(
    ewald: Ewald,
    origins: Floats,
    sites: Floats,
    charges: Floats,
    near: tuple[Integers, Floats],
    gradient: Floats,
) -> float:
    """The energy. Its derivatives by the sites are added to `gradient`.

    `sites` are measured from their group's origin. `near` is what `pairs_within` gives for the
    origins, and must hold all groups that have sites within `ewald.cutoff` of each other.
    """
    size = len(sites) // len(origins)
    x = sites.copy()
    for site in range(len(x)):
        add_to(x, site, 1.0, row(origins, site // size))
    energy = _within_groups(ewald, sites, charges, size, gradient)
    energy += _real_space(ewald, sites, charges, size, near, gradient)
    return energy + reciprocal_space(ewald.basis, ewald.lines, ewald.factors, x, charges, gradient)
