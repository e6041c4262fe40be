"""The valence energy: a polynomial in coordinates that are functions of links between atoms.

Link l has the rows 2 l (forwards) and 2 l + 1 (backwards), each a unit vector and a length.
"""

import math

from farm.arrays import Floats, Integers
from farm.compiled import kernel
from farm.vectors import Vector, add_to, cross, difference, dot, mix, row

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
def _guard(kind: int, q: float, zero: float) -> tuple[float, float]:
    """A wall of a higher degree than any term, and its slope by the coordinate.

    No fit can then let a bond break, or two atoms fall on to each other.
    """
    if kind in (BOND, HALF_BOND):
        slack = _SLACK if kind == BOND else _HALF_SLACK
        strain, slope = (1 / (1 - q) - (1 - q)) / slack, (1 / (1 - q) ** 2 + 1) / slack
    elif kind == ANGLE and q > 0:
        slope = 1 / (0.45 * (1 - zero))
        strain = q * slope
    else:
        return 0.0, 0.0
    seventh = _GUARD * strain**7
    return seventh * strain, 8 * seventh * slope


@kernel
def _pull_links(
    kind: int, rows: tuple[int, int, int], zero: float, slope: float, units: Floats, pulls: Floats
) -> None:
    """The chain rule from a coordinate to its links' unit vectors and lengths."""
    a, b, c = rows
    u, v, w, length = row(units, a), row(units, b), row(units, c), units[a, 3]
    if kind in (BOND, HALF_BOND):
        pulls[a, 3] += slope * zero / length**2
    elif kind == DIHEDRAL:
        add_to(pulls, a, slope, mix(dot(v, w), v, -1.0, w))
        add_to(pulls, b, slope, mix(dot(v, w), u, dot(u, v), w))
        add_to(pulls, c, slope, mix(dot(u, v), v, -1.0, u))
    elif kind == IMPROPER:
        add_to(pulls, a, slope, cross(v, w))
        add_to(pulls, b, slope, cross(w, u))
        add_to(pulls, c, slope, cross(u, v))
    else:
        if kind == HYDROGEN_BOND:
            straight, near = (1 - dot(u, v)) / 2, 1 / (1 + (length / zero) ** 6)
            pulls[a, 3] -= slope * straight**2 * 6 * near * (1 - near) / length
            slope *= -straight * near
        add_to(pulls, a, slope, v)
        add_to(pulls, b, slope, u)


@kernel
def valence_energy(
    x: Floats,
    links: Integers,
    coordinates: Integers,
    zeros: Floats,
    terms: Integers,
    factors: Floats,
    units: Floats,
    pulls: Floats,
    q: Floats,
    gradient: Floats,
    wanted: bool,
) -> float:
    """`coordinates` has a kind and three rows for each. A term multiplies four entries of `q`.

    `units`, `pulls` and `q` are zeroed space; `q` holds the values, a 1, and then their slopes.
    """
    _fill_links(x, links, units)
    count, slopes, energy = len(zeros), len(zeros) + 1, 0.0
    for i in range(count):
        kind, a = coordinates[4 * i], coordinates[4 * i + 1]
        v, w = row(units, coordinates[4 * i + 2]), row(units, coordinates[4 * i + 3])
        q[i] = _coordinate(kind, row(units, a), v, w, units[a, 3], zeros[i])
        wall, q[slopes + i] = _guard(kind, q[i], zeros[i])
        energy += wall
    q[count] = 1.0
    for t in range(len(factors)):
        i, j, k, m = terms[4 * t], terms[4 * t + 1], terms[4 * t + 2], terms[4 * t + 3]
        first, second = factors[t] * q[i] * q[j], q[k] * q[m]
        energy += first * second
        if wanted:
            q[slopes + i] += factors[t] * q[j] * second
            q[slopes + j] += factors[t] * q[i] * second
            q[slopes + k] += first * q[m]
            q[slopes + m] += first * q[k]
    for i in range(count if wanted else 0):
        rows = coordinates[4 * i + 1], coordinates[4 * i + 2], coordinates[4 * i + 3]
        _pull_links(coordinates[4 * i], rows, zeros[i], q[slopes + i], units, pulls)
    for at in range(len(links) if wanted else 0):
        u, turn = row(units, at), row(pulls, at)
        pull = mix(1 / units[at, 3], turn, pulls[at, 3] - dot(turn, u) / units[at, 3], u)
        add_to(gradient, links[at ^ 1], 1.0, pull)
        add_to(gradient, links[at], -1.0, pull)
    return energy
