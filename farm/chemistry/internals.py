"""Internal coordinates with their derivatives, for compiled surfaces. Lengths are in angstrom."""

import math

from farm.basics.arrays import Floats, Integers
from farm.chemistry.units import ANGSTROM
from farm.kernels.compiled import kernel
from farm.kernels.vectors import Vector, add_to, difference, dot, mix, row

# COSINE and TWIST are smooth everywhere. TWIST is a dihedral's cosine times its angles' sines.
DISTANCE, COSINE, TWIST, ANGLE, DIHEDRAL_COSINE = range(5)
ATOMS = (2, 3, 4, 3, 4)


@kernel
def _link(x: Floats, i: int, j: int) -> tuple[Vector, float]:
    """The unit vector from atom i to atom j, and their distance."""
    apart = difference(row(x, j), row(x, i))
    length = math.sqrt(dot(apart, apart))
    return mix(1 / length, apart, 0.0, apart), length


@kernel
def _add_link_gradient(
    jacobian: Floats, i: int, j: int, link: tuple[Vector, float], by_unit: Vector
) -> None:
    """The chain rule from a derivative by a link's unit vector to its two atoms."""
    unit, length = link
    gradient = mix(1 / length, by_unit, -dot(by_unit, unit) / length, unit)
    add_to(jacobian, j, 1.0, gradient)
    add_to(jacobian, i, -1.0, gradient)


@kernel
def internals(x: Floats, table: Integers, values: Floats, jacobian: Floats) -> None:
    """Fill in the coordinates, and add their derivatives to `jacobian`, (coordinates, atoms, 3).

    `table` has a kind and four atoms for each coordinate.
    """
    for n in range(len(values)):
        kind = table[5 * n]
        i = table[5 * n + 1]
        j = table[5 * n + 2]
        k = table[5 * n + 3]
        m = table[5 * n + 4]
        first = _link(x, i, j)
        if kind == DISTANCE:
            values[n] = first[1] / ANGSTROM
            add_to(jacobian[n], j, 1 / ANGSTROM, first[0])
            add_to(jacobian[n], i, -1 / ANGSTROM, first[0])
            continue
        second = _link(x, j, k)
        u, v = first[0], second[0]
        uv = dot(u, v)
        if ATOMS[kind] == 3:
            values[n] = math.acos(max(-1.0, min(1.0, -uv))) if kind == ANGLE else -uv
            factor = 1 / math.sqrt(1 - uv * uv) if kind == ANGLE else -1.0
            _add_link_gradient(jacobian[n], i, j, first, mix(factor, v, 0.0, v))
            _add_link_gradient(jacobian[n], j, k, second, mix(factor, u, 0.0, u))
            continue
        third = _link(x, k, m)
        w = third[0]
        vw = dot(v, w)
        scale = 1.0 if kind == TWIST else 1 / math.sqrt((1 - uv * uv) * (1 - vw * vw))
        values[n] = scale * (uv * vw - dot(u, w))
        by_uv, by_vw = scale * vw, scale * uv
        if kind == DIHEDRAL_COSINE:
            by_uv += values[n] * uv / (1 - uv * uv)
            by_vw += values[n] * vw / (1 - vw * vw)
        _add_link_gradient(jacobian[n], i, j, first, mix(by_uv, v, -scale, w))
        _add_link_gradient(jacobian[n], j, k, second, mix(by_uv, u, by_vw, w))
        _add_link_gradient(jacobian[n], k, m, third, mix(by_vw, v, -scale, u))


@kernel
def add_chain_rule(jacobian: Floats, by_coordinate: Floats, gradient: Floats) -> None:
    """Add the Cartesian gradient of a function whose derivatives by the coordinates are given."""
    for n in range(len(jacobian)):
        for atom in range(len(gradient)):
            add_to(gradient, atom, by_coordinate[n], row(jacobian[n], atom))
