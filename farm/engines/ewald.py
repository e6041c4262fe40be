"""The Coulomb energy of a neutral periodic system of point charges, by Ewald's sums.

    E = sum' q q' erfc(a r) / r + (2 pi / V) sum_k exp(-k^2 / 4 a^2) |S(k)|^2 / k^2
        - a / sqrt(pi) sum q^2 - sum'' q q' erf(a r) / r

with S(k) = sum q exp(i k . r). Charges come in groups of one size, such as a molecule's. Those of
one group do not act on each other: they are left out of the first sum, and make up the last. The
surroundings are a conductor, so a cell's dipole costs nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.chemistry.cell import volume
from farm.kernels.compiled import kernel, vector_kernel
from farm.kernels.vectors import add_to, difference, dot, mix, row

_DECAY = 3.5  # both sums end where their terms have fallen as exp(-_DECAY^2)
_BALANCE = 1.3  # of the two sums' costs
_INTERVALS = 1024


class Ewald(NamedTuple):
    """Tables for one cell."""

    cutoff: Any
    alpha: Any
    screening: Any  # (intervals, 4): a cubic in r^2 for erf(a r) / r
    basis: Any  # of the reciprocal lattice
    waves: Any  # (waves, 3): their whole numbers, for one of each pair k and -k
    factors: Any  # of each one's |S|^2

    @classmethod
    def of(cls, lattice: Floats, charges: int) -> "Ewald":
        """For so many charges. The sums cover spheres, so the cell's basis does not matter."""
        from scipy.interpolate import CubicSpline
        from scipy.special import erf

        size = volume(lattice[:3])
        cutoff = _BALANCE * (size**2 / charges) ** (1 / 6)
        alpha, basis = _DECAY / cutoff, 2 * math.pi * lattice[3:]
        longest = 2 * alpha * _DECAY
        most = (longest * np.linalg.norm(lattice[:3], axis=1) / (2 * math.pi)).astype(int)
        waves = np.indices(2 * most + 1).reshape(3, -1).T - most
        waves = waves[len(waves) // 2 + 1 :]
        squares = ((waves @ basis) ** 2).sum(axis=1)
        waves, squares = waves[squares < longest**2], squares[squares < longest**2]
        factors = 4 * math.pi / size * np.exp(-squares / (2 * alpha) ** 2) / squares
        steps = np.arange(_INTERVALS + 2)
        r = np.maximum(cutoff * np.sqrt(steps / _INTERVALS), 1e-9)
        screening = CubicSpline(steps, erf(alpha * r) / r).c[::-1].T
        return cls(cutoff, alpha, np.ascontiguousarray(screening), basis, waves, factors)


@kernel
def _within_groups(ewald: Ewald, sites: Floats, charges: Floats, size: int, out: Floats) -> float:
    """Take out each charge's share of the sum over k with itself, and with its own group."""
    energy, alpha = 0.0, ewald.alpha
    for i in range(len(sites)):
        energy -= alpha / math.sqrt(math.pi) * charges[i] * charges[i]
        for j in range(i - i % size, i):
            apart, product = difference(row(sites, i), row(sites, j)), charges[i] * charges[j]
            square = dot(apart, apart)
            value = math.erf(alpha * math.sqrt(square)) / math.sqrt(square)
            bell = 2 * alpha / math.sqrt(math.pi) * math.exp(-alpha * alpha * square)
            energy -= product * value
            add_to(out, i, product * (value - bell) / square, apart)
            add_to(out, j, -product * (value - bell) / square, apart)
    return energy


@kernel
def _real_space(
    ewald: Ewald,
    sites: Floats,
    charges: Floats,
    size: int,
    near: tuple[Integers, Floats],
    out: Floats,
) -> float:
    """`near` has the pairs of groups, and the vector from the one's origin to the other's."""
    (pairs, vectors), table, energy = near, ewald.screening, 0.0
    limit = ewald.cutoff * ewald.cutoff
    per_square = _INTERVALS / limit
    for pair in range(len(pairs)):
        for i in range(size * pairs[pair, 0], size * pairs[pair, 0] + size):
            origin, total = difference(row(sites, i), row(vectors, pair)), (0.0, 0.0, 0.0)
            for j in range(size * pairs[pair, 1], size * pairs[pair, 1] + size):
                apart = difference(row(sites, j), origin)
                square = dot(apart, apart)
                if not square < limit:
                    continue
                at = int(square * per_square)
                u, inverse = square * per_square - at, 1 / math.sqrt(square)
                a, b, c, d = table[at, 0], table[at, 1], table[at, 2], table[at, 3]
                product = charges[i] * charges[j]
                energy += product * (inverse - a - u * (b + u * (c + u * d)))
                screened = 2 * per_square * (b + u * (2 * c + 3 * u * d))
                factor = -product * (inverse * inverse * inverse + screened)
                add_to(out, j, factor, apart)
                total = mix(1.0, total, factor, apart)
            add_to(out, i, -1.0, total)
    return energy


@kernel
def _phases(ewald: Ewald, x: Floats) -> Floats:
    """cos and sin of n b . r for each reciprocal vector b: (3, 2 most + 1, 2, sites).

    A negative n counts from the end.
    """
    most = np.abs(ewald.waves).max() if len(ewald.waves) else 0
    phases = np.empty((3, 2 * most + 1, 2, len(x)))
    for axis in range(3):
        for site in range(len(x)):
            turn = dot(row(ewald.basis, axis), row(x, site))
            step, power = complex(math.cos(turn), math.sin(turn)), complex(1.0, 0.0)
            for n in range(most + 1):
                phases[axis, -n, 0, site], phases[axis, -n, 1, site] = power.real, -power.imag
                phases[axis, n, 0, site], phases[axis, n, 1, site] = power.real, power.imag
                power *= step
    return phases


@vector_kernel
def _multiply(one: Floats, two: Floats, out: Floats) -> tuple[float, float]:
    """The products of complex numbers that are kept as two rows, and their sum."""
    real = imaginary = 0.0
    for i in range(one.shape[1]):
        a = one[0, i] * two[0, i] - one[1, i] * two[1, i]
        b = one[0, i] * two[1, i] + one[1, i] * two[0, i]
        out[0, i], out[1, i] = a, b
        real, imaginary = real + a, imaginary + b
    return real, imaginary


@vector_kernel
def _add_wave(terms: Floats, real: float, imaginary: float, wave: Integers, out: Floats) -> None:
    """The derivatives of one wave's energy by the three phases of each site."""
    h, k, m = float(wave[0]), float(wave[1]), float(wave[2])
    for i in range(terms.shape[1]):
        derivative = imaginary * terms[0, i] - real * terms[1, i]
        out[0, i] += h * derivative
        out[1, i] += k * derivative
        out[2, i] += m * derivative


@kernel
def _reciprocal_space(ewald: Ewald, x: Floats, charges: Floats, out: Floats) -> float:
    phases, waves, energy = _phases(ewald, x), ewald.waves, 0.0
    line, plane, terms = np.zeros((2, len(x))), np.empty((2, len(x))), np.empty((2, len(x)))
    by_phase = np.zeros((3, len(x)))
    for at in range(len(waves)):
        h, k, m = waves[at, 0], waves[at, 1], waves[at, 2]
        if at == 0 or h != waves[at - 1, 0] or k != waves[at - 1, 1]:
            for site in range(len(x)):
                line[0, site] = charges[site] * phases[0, h, 0, site]
                line[1, site] = charges[site] * phases[0, h, 1, site]
            _multiply(line, phases[1, k], plane)
        (real, imaginary), factor = _multiply(plane, phases[2, m], terms), ewald.factors[at]
        energy += factor * (real * real + imaginary * imaginary)
        _add_wave(terms, 2 * factor * real, 2 * factor * imaginary, waves[at], by_phase)
    for site in range(len(x)):
        for axis in range(3):
            add_to(out, site, by_phase[axis, site], row(ewald.basis, axis))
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
    size, x = len(sites) // len(origins), sites.copy()
    for site in range(len(x)):
        add_to(x, site, 1.0, row(origins, site // size))
    energy = _within_groups(ewald, sites, charges, size, gradient)
    energy += _real_space(ewald, sites, charges, size, near, gradient)
    return energy + _reciprocal_space(ewald, x, charges, gradient)
