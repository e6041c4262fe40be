"""The valence energy: a polynomial in coordinates that are functions of links between atoms.

Link l has the rows 2 l (forwards) and 2 l + 1 (backwards), each a unit vector and a length.
"""

import math
from typing import NamedTuple

from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel
from farm.kernels.vectors import Vector, add_to, cross, difference, dot, mix, row

BOND, ANGLE, DIHEDRAL, IMPROPER, HYDROGEN_BOND, HALF_BOND = range(6)
_GUARD = 0.02  # hartree, where a bond is 1.35 or 0.74 times its length, or an angle as far closed
_SLACK, _HALF_SLACK = 0.61, 1.1  # 1.35 - 0.74; a shared proton's bonds may go from 0.59 to 1.7


@kernel
def _fill_links(x: Floats, links: Integers, units: Floats) -> None:
    for at in range(0, len(links), 2):
        apart = difference(row(x, links[at + 1]), row(x, links[at]))
        length = units[at, 3] = units[at + 1, 3] = math.sqrt(dot(apart, apart))
        inverse = 1 / length
        for axis in range(3):
            units[at, axis] = apart[axis] * inverse
            units[at + 1, axis] = -units[at, axis]


@kernel
def _coordinate(kind: int, u: Vector, v: Vector, w: Vector, length: float, zero: float) -> float:
    if kind in (BOND, HALF_BOND):
        return 1 - zero / length
    if kind == ANGLE:
        return dot(u, v) - zero
    if kind == DIHEDRAL:  # its cosine times the sines of both angles, so it is never singular
        return dot(u, v) * dot(v, w) - dot(u, w)
    if kind == IMPROPER:
        return dot(u, cross(v, w))
    return ((1 - dot(u, v)) / 2) ** 2 / (1 + (length / zero) ** 6)


@kernel
def _wall(kind: int, q: float, zero: float) -> tuple[float, float]:
    """A wall of a higher degree than any term, and its derivative by the coordinate.

    No fit can then let a bond break, or two atoms fall on to each other.
    """
    if kind in (BOND, HALF_BOND):
        slack = _SLACK if kind == BOND else _HALF_SLACK
        strain = (1 / (1 - q) - (1 - q)) / slack
        derivative = (1 / (1 - q) ** 2 + 1) / slack
    elif kind == ANGLE and q > 0:
        derivative = 1 / (0.45 * (1 - zero))
        strain = q * derivative
    else:
        return 0.0, 0.0
    seventh = _GUARD * strain**7
    return seventh * strain, 8 * seventh * derivative


@kernel
def _add_link_derivatives(
    kind: int,
    rows: tuple[int, int, int],
    zero: float,
    derivative: float,
    units: Floats,
    by_link: Floats,
) -> None:
    """The chain rule from a coordinate to its links' unit vectors and lengths."""
    a, b, c = rows
    u = row(units, a)
    v = row(units, b)
    w = row(units, c)
    length = units[a, 3]
    if kind in (BOND, HALF_BOND):
        by_link[a, 3] += derivative * zero / length**2
    elif kind == DIHEDRAL:
        add_to(by_link, a, derivative, mix(dot(v, w), v, -1.0, w))
        add_to(by_link, b, derivative, mix(dot(v, w), u, dot(u, v), w))
        add_to(by_link, c, derivative, mix(dot(u, v), v, -1.0, u))
    elif kind == IMPROPER:
        add_to(by_link, a, derivative, cross(v, w))
        add_to(by_link, b, derivative, cross(w, u))
        add_to(by_link, c, derivative, cross(u, v))
    else:
        if kind == HYDROGEN_BOND:
            straight = (1 - dot(u, v)) / 2
            near = 1 / (1 + (length / zero) ** 6)
            by_link[a, 3] -= derivative * straight**2 * 6 * near * (1 - near) / length
            derivative *= -straight * near
        add_to(by_link, a, derivative, v)
        add_to(by_link, b, derivative, u)


class ValenceTerms(NamedTuple):
    links: Integers  # two atoms for each
    coordinates: Integers  # a kind, and three rows of links, for each
    zeros: Floats  # each coordinate's reference value
    terms: Integers  # the four coordinates that each multiplies
    factors: Floats  # each term's coefficient


class ValenceSpace(NamedTuple):
    """Working space, which starts as zeros."""

    units: Floats  # each link's unit vector and length
    by_link: Floats  # the energy's derivatives by those
    q: Floats  # the coordinates, then a 1, and then the energy's derivatives by them


@kernel
def valence_energy(
    x: Floats, valence: ValenceTerms, space: ValenceSpace, gradient: Floats, wanted: bool
) -> float:
    """The sum of all terms and walls. If it is `wanted`, their gradient is added."""
    links, coordinates, zeros, terms, factors = valence
    units, by_link, q = space
    _fill_links(x, links, units)
    count = len(zeros)
    first_derivative = len(zeros) + 1
    energy = 0.0
    for i in range(count):
        kind = coordinates[4 * i]
        a = coordinates[4 * i + 1]
        v, w = row(units, coordinates[4 * i + 2]), row(units, coordinates[4 * i + 3])
        q[i] = _coordinate(kind, row(units, a), v, w, units[a, 3], zeros[i])
        wall, q[first_derivative + i] = _wall(kind, q[i], zeros[i])
        energy += wall
    q[count] = 1.0
    for t in range(len(factors)):
        i = terms[4 * t]
        j = terms[4 * t + 1]
        k = terms[4 * t + 2]
        m = terms[4 * t + 3]
        first = factors[t] * q[i] * q[j]
        second = q[k] * q[m]
        energy += first * second
        if wanted:
            q[first_derivative + i] += factors[t] * q[j] * second
            q[first_derivative + j] += factors[t] * q[i] * second
            q[first_derivative + k] += first * q[m]
            q[first_derivative + m] += first * q[k]
    for i in range(count if wanted else 0):
        rows = coordinates[4 * i + 1], coordinates[4 * i + 2], coordinates[4 * i + 3]
        _add_link_derivatives(
            coordinates[4 * i], rows, zeros[i], q[first_derivative + i], units, by_link
        )
    for at in range(len(links) if wanted else 0):
        u, turn = row(units, at), row(by_link, at)
        by_vector = mix(1 / units[at, 3], turn, by_link[at, 3] - dot(turn, u) / units[at, 3], u)
        add_to(gradient, links[at ^ 1], 1.0, by_vector)
        add_to(gradient, links[at], -1.0, by_vector)
    return energy
