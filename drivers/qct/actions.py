"""Mode analysis and the constraint. Equation numbers are those of Czako et al. (2010)."""

from typing import NamedTuple

import numpy as np

from drivers.common.structure import rigid
from drivers.qct.minima import Minima, align
from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel
from farm.kernels.vectors import (
    UNIT,
    Matrix,
    add_to,
    blend,
    determinant,
    difference,
    dot,
    inverse,
    mix,
    outer,
    product,
    row,
    times,
)


class BodyFrame(NamedTuple):
    """A phase point, turned on to its nearest minimum.

    Mode k's direction is l_k + the sum over j of l_j (spins_j . mixing spins_k), less its rotation.
    """

    nearest: int
    x: Floats
    v: Floats
    spins: Floats  # the angular momentum that each l has at this geometry
    mixing: Matrix


@kernel
def _orthonormalising(x: Floats, spins: Floats, masses: Floats) -> Matrix:
    """Lowdin's symmetric orthonormalisation of the directions that have lost their rotations.

    Their overlap differs from 1 in three dimensions only, so its inverse root needs that of a
    3 by 3 matrix, which comes from Denman and Beavers' iteration.
    """
    lightness = inverse(rigid.inertia(x, masses))
    squares = blend(0.0, UNIT, 0.0, UNIT)
    for mode in range(len(spins)):
        squares = blend(1.0, squares, 1.0, outer(row(spins, mode), row(spins, mode)))
    root = blend(1 + 1e-12, UNIT, -1.0, product(lightness, squares))
    reciprocal = UNIT
    for _ in range(30):
        before = determinant(root)
        root, reciprocal = (
            blend(0.5, root, 0.5, inverse(reciprocal)),
            blend(0.5, reciprocal, 0.5, inverse(root)),
        )
        if abs(determinant(root) / before - 1) < 1e-7:
            break
    return product(product(reciprocal, inverse(blend(1.0, UNIT, 1.0, root))), lightness)


@kernel
def frame_of(
    minima: Minima, quaternion: Floats, conserves: bool, x: Floats, v: Floats
) -> BodyFrame:
    """Turn positions and velocities into the frame of the nearest equivalent minimum."""
    nearest = align(minima, x, quaternion)
    masses = minima.masses
    mixing = blend(0.0, UNIT, 0.0, UNIT)
    spins = np.zeros((len(minima.frequencies), 3))
    if not minima.is_free:
        return BodyFrame(nearest, x.copy(), v.copy(), spins, mixing)
    centre = rigid.centre_of(x, masses)
    position = np.zeros(x.shape)
    speed = np.zeros(x.shape)
    for atom in range(len(x)):
        add_to(
            position, atom, 1.0, rigid.turned(quaternion, -1.0, difference(row(x, atom), centre))
        )
        add_to(speed, atom, 1.0, rigid.turned(quaternion, -1.0, row(v, atom)))
    if conserves and not minima.is_linear:  # a line's third rotation is among its modes
        rigid.remove_rotation(position, speed, masses)
        for mode in range(len(spins)):
            add_to(
                spins,
                mode,
                1.0,
                rigid.angular_momentum(position, minima.directions[nearest, mode], masses),
            )
        mixing = _orthonormalising(position, spins, masses)
    return BodyFrame(nearest, position, speed, spins, mixing)


@kernel
def actions(minima: Minima, frame: BodyFrame) -> Floats:
    """Each mode's harmonic action, which is 0 at its zero-point energy (eqs. 2 to 4).

        n = (P^2 + w^2 Q^2) / (2 w) - 1/2

    Q and P are the projections of the displacement and the momenta on the mode.
    """
    nearest, x, v, spins, mixing = frame
    found = np.empty(len(spins))
    momenta = np.zeros(len(spins))
    total = (0.0, 0.0, 0.0)
    for mode in range(len(spins)):
        q = 0.0
        for atom in range(len(x)):
            for axis in range(x.shape[1]):
                weight = minima.masses[atom] * minima.directions[nearest, mode, atom, axis]
                q += weight * (x[atom, axis] - minima.positions[nearest, atom, axis])
                momenta[mode] += weight * v[atom, axis]
        found[mode], total = q, mix(1.0, total, momenta[mode], row(spins, mode))
    for mode, frequency in enumerate(minima.frequencies):
        p = momenta[mode] + dot(row(spins, mode), times(mixing, total))
        found[mode] = (p * p / frequency + frequency * found[mode] ** 2) / 2 - 0.5
    return found


@kernel
def flip(
    minima: Minima,
    frame: BodyFrame,
    quaternion: Floats,
    mode: int,
    conserves: bool,
    x: Floats,
    v: Floats,
) -> None:
    """Reverse one mode's momentum, by reflecting the velocities along its direction (eqs. 5 and 6).

    Without the rotations in its direction, it keeps the angular momentum too. The directions must
    then be made orthogonal again: otherwise each flip kicks the other modes, which freezes them.
    """
    nearest = frame.nearest
    masses = minima.masses
    direction = np.zeros(x.shape)
    mixed_spin = times(frame.mixing, row(frame.spins, mode))
    for other in range(len(frame.spins)):
        share = (other == mode) + dot(row(frame.spins, other), mixed_spin)
        for atom in range(len(x)):
            for axis in range(x.shape[1]):
                direction[atom, axis] += share * minima.directions[nearest, other, atom, axis]
    if minima.is_free:
        for atom in range(len(x)):
            u = row(direction, atom)
            add_to(direction, atom, 1.0, difference(rigid.turned(quaternion, 1.0, u), u))
        if conserves:
            rigid.remove_rotation(x, direction, masses)
    along = square = 0.0
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            along += masses[atom] * direction[atom, axis] * v[atom, axis]
            square += masses[atom] * direction[atom, axis] ** 2
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            v[atom, axis] -= 2 * along / square * direction[atom, axis]
