"""Translation and rotation of the whole system: measuring them, removing them, and aligning."""

import math

import numpy as np

from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel
from farm.kernels.vectors import (
    UNIT,
    Matrix,
    Vector,
    add_to,
    blend,
    cross,
    difference,
    inverse,
    mix,
    outer,
    row,
    times,
)


@kernel
def centre_of(x: Floats, masses: Floats) -> Vector:
    """The centre of mass."""
    total = (0.0, 0.0, 0.0)
    mass = 0.0
    for atom in range(len(x)):
        total = mix(1.0, total, masses[atom], row(x, atom))
        mass = mass + masses[atom]
    return mix(1 / mass, total, 0.0, total)


@kernel
def angular_momentum(x: Floats, v: Floats, masses: Floats) -> Vector:
    """The angular momentum about the centre of mass."""
    centre = centre_of(x, masses)
    total = (0.0, 0.0, 0.0)
    for atom in range(len(x)):
        total = mix(1.0, total, masses[atom], cross(difference(row(x, atom), centre), row(v, atom)))
    return total


@kernel
def inertia(x: Floats, masses: Floats) -> Matrix:
    """The inertia tensor. A line's zero moment is raised a little, so that it has an inverse."""
    centre = centre_of(x, masses)
    spread = blend(0.0, UNIT, 0.0, UNIT)
    for atom in range(len(x)):
        r = difference(row(x, atom), centre)
        spread = blend(1.0, spread, masses[atom], outer(r, r))
    trace = (spread[0][0] + spread[1][1] + spread[2][2]) * (1 + 1e-7 * (len(x) == 2) + 1e-14)
    return blend(trace, UNIT, -1.0, spread)


@kernel
def remove_rotation(x: Floats, v: Floats, masses: Floats) -> None:
    """Take the rigid rotation out of the velocities, which leaves no angular momentum."""
    omega = times(inverse(inertia(x, masses)), angular_momentum(x, v, masses))
    centre = centre_of(x, masses)
    for atom in range(len(x)):
        add_to(v, atom, -1.0, cross(omega, difference(row(x, atom), centre)))


@kernel
def fill_overlap(x: Floats, reference: Floats, masses: Floats, matrix: Floats) -> None:
    """Horn's (1987) matrix: its top eigenvector turns the centred reference on to `x`."""
    a = b = c = (0.0, 0.0, 0.0)
    for atom in range(len(x)):
        r = row(x, atom)
        u = row(reference, atom)
        mass = masses[atom]
        a = mix(1.0, a, mass * u[0], r)
        b = mix(1.0, b, mass * u[1], r)
        c = mix(1.0, c, mass * u[2], r)
    entries = (
        (a[0] + b[1] + c[2], b[2] - c[1], c[0] - a[2], a[1] - b[0]),
        (b[2] - c[1], a[0] - b[1] - c[2], a[1] + b[0], c[0] + a[2]),
        (c[0] - a[2], a[1] + b[0], b[1] - a[0] - c[2], b[2] + c[1]),
        (a[1] - b[0], c[0] + a[2], b[2] + c[1], c[2] - a[0] - b[1]),
    )
    for i in range(4):
        for j in range(4):
            matrix[i, j] = entries[i][j]


@kernel
def top_eigenvalue(matrix: Floats) -> float:
    """The largest eigenvalue of Horn's matrix, by Newton's method on its polynomial."""
    second = third = fourth = 0.0  # the traces of its powers
    for i in range(4):
        for j in range(4):
            square = 0.0
            for k in range(4):
                square += matrix[i, k] * matrix[k, j]
            second += matrix[i, j] ** 2
            third += square * matrix[i, j]
            fourth += square**2
    value = math.sqrt(0.75 * second) * 1.0001
    constant = second**2 / 8 - fourth / 4
    for _ in range(40):
        height = ((value * value - second / 2) * value - third / 3) * value + constant
        step = height / ((4 * value * value - second) * value - third / 3)
        if not step > 1e-11 * value:
            break
        value -= step
    return value


@kernel
def top_eigenvector(matrix: Floats, out: Floats) -> None:
    """The eigenvector of the largest eigenvalue, by Jacobi's rotations, which spoil `matrix`."""
    vectors = np.eye(4)
    for _ in range(12):
        is_diagonal = True
        for p in range(3):
            for q in range(p + 1, 4):
                if abs(matrix[p, q]) <= 1e-15 * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                is_diagonal = False
                ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                c = 1 / math.sqrt(1 + tangent * tangent)
                s = c * tangent
                for k in range(4):
                    u, v = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = c * u - s * v, s * u + c * v
                    u, v = vectors[k, p], vectors[k, q]
                    vectors[k, p], vectors[k, q] = c * u - s * v, s * u + c * v
                for k in range(4):
                    u, v = matrix[p, k], matrix[q, k]
                    matrix[p, k], matrix[q, k] = c * u - s * v, s * u + c * v
        if is_diagonal:
            break
    top = 0
    for k in range(4):
        top = k if matrix[k, k] > matrix[top, top] else top
    for k in range(4):
        out[k] = vectors[k, top]


@kernel
def turned(quaternion: Floats, sign: float, u: Vector) -> Vector:
    """A vector rotated by a unit quaternion, or by its inverse if the sign is -1."""
    axis = sign * quaternion[1], sign * quaternion[2], sign * quaternion[3]
    tangent = cross(axis, u)
    return mix(1.0, u, 2.0, mix(quaternion[0], tangent, 1.0, cross(axis, tangent)))
