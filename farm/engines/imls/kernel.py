"""The fitted energy and its gradient. Equation numbers are those of Guo et al. (2004).

The polynomial is centred on the point that is asked for, so the energy is its constant. `rho`
measures distances, and `z`, which is rho or its reciprocal, is what the polynomial is in.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from farm.arrays import Floats, Integers
from farm.compiled import Potential, gradient_at, kernel, vector_kernel
from farm.engines.imls import weights
from farm.engines.imls.solve import solve
from farm.engines.internals import add_chain, internals
from farm.packing import borrow, floats_in, integers_in

# The parts of the packed parameters, and the entries of the first two.
NOTES, NUMBERS, TABLE, RECIPROCAL, RHO, DATA, TERMS, LOWERED, ENDS, GUIDE_ADDRESS, GUIDE = range(11)
EXTRAPOLATED, HOLES = range(2)
CUTOFF, COUNT, EPSILON, POWER, RIDGE, REACH, IS_STRICT, DIRECTIONS, FEWEST, HEIGHT, CEILING = range(
    11
)
_SLOPE_WEIGHT = 0.3  # a slope's root weight is a value's, times this and the distance


class Near(NamedTuple):
    """The neighbours. Their arrays have a column for each."""

    number: int
    data: Floats  # rows: the energy, z, and for each direction its slope and its tangent in z
    squares: Floats
    weights: Floats


@vector_kernel
def _fill_design(near: Near, z: Floats, terms: Integers, level: float, design: Floats) -> None:
    """A term is an earlier one times a coordinate. Slopes follow in further columns."""
    count, data, size = near.number, near.data, len(terms) // 2
    for i in range(count):
        design[0, i], design[size, i] = (
            near.weights[0, i],
            near.weights[0, i] * (data[0, i] - level),
        )
    for term in range(1, size):
        parent, k = terms[2 * term], terms[2 * term + 1]
        out, earlier, own, here = design[term], design[parent], data[1 + k], z[k]
        for i in range(count):
            out[i] = earlier[i] * (own[i] - here)
    for direction in range(1, len(data) // (1 + len(z))):
        first, at = direction * (1 + len(z)), direction * count
        for i in range(count):
            near.weights[3, i] = _SLOPE_WEIGHT / math.sqrt(near.weights[1, i])
            design[0, at + i] = 0.0
            design[size, at + i] = near.weights[0, i] * near.weights[3, i] * data[first, i]
        for term in range(1, size):
            parent, k = terms[2 * term], terms[2 * term + 1]
            out, slope, value = design[term, at:], design[parent, at:], design[parent]
            own, tangent, scale, here = data[1 + k], data[first + 1 + k], near.weights[3], z[k]
            for i in range(count):
                out[i] = slope[i] * (own[i] - here) + value[i] * scale[i] * tangent[i]


@vector_kernel
def _pulls(near: Near, design: Floats, length: int, fitted: Floats, adjoint: Floats) -> None:
    """Eq. 7: the energy's derivatives by the logarithms of the weights, in the two spare rows.

    The first is summed over each neighbour's value and slopes, and the second over its slopes.
    """
    size, count = len(fitted), near.number
    residuals, shares = design[size], design[size + 1]
    for i in range(length):
        residuals[i] -= fitted[0] * design[0, i]
        shares[i] = adjoint[0] * design[0, i]
    for term in range(1, size):
        own, a, b = design[term], fitted[term], adjoint[term]
        for i in range(length):
            residuals[i] -= a * own[i]
            shares[i] += b * own[i]
    for i in range(count):
        design[size + 1, i], design[size + 2, i] = residuals[i] * shares[i], 0.0
    for at in range(count, length, count):
        for i in range(count):
            design[size + 2, i] += residuals[at + i] * shares[at + i]
    for i in range(count):
        design[size + 1, i] += design[size + 2, i]


@kernel
def _far_fence(near: Near, numbers: Floats) -> tuple[float, float]:
    """A wall beyond the reach of the data, and its derivative by the sum of the weights.

    Without it, the polynomial can fall without end there, and a trajectory with it.
    """
    total, exponent = 0.0, -0.5 / numbers[POWER]
    for i in range(near.number):
        total += near.weights[0, i] ** 2
    ratio = total**exponent / math.sqrt(numbers[REACH] + numbers[EPSILON])  # a smooth distance
    beyond = max(0.0, ratio - 1) / 0.4
    return numbers[HEIGHT] * beyond**3, numbers[
        HEIGHT
    ] * 3 * beyond**2 / 0.4 * ratio * exponent / total


@kernel
def _range_fence(rho: Floats, ends: Floats, height: float, by_rho: Floats) -> float:
    """Walls at the data's shortest and longest distances, of a higher degree than any term."""
    energy = 0.0
    for k in range(len(rho)):
        shortest, longest, beyond, slope = ends[2 * k], ends[2 * k + 1], 0.0, 0.0
        if shortest and rho[k] < shortest:
            beyond, slope = (shortest / rho[k] - 1) / 0.15, -shortest / (0.15 * rho[k] ** 2)
        elif longest and rho[k] > longest:
            beyond, slope = (rho[k] / longest - 1) / 0.06, 1 / (0.06 * longest)
        energy += height * (beyond**3 + beyond**8)
        by_rho[k] += height * (3 * beyond**2 + 8 * beyond**7) * slope
    return energy


@kernel
def _gather(squares: Floats, cutoff: float, chosen: Integers) -> tuple[int, int]:
    """The number of neighbours, and the nearest one."""
    count, nearest, least = 0, 0, math.inf
    for i in range(len(squares)):
        chosen[count] = i
        count += squares[i] < cutoff * (1 - 1e-12)
    for at in range(count):
        if squares[chosen[at]] < least:
            nearest, least = chosen[at], squares[chosen[at]]
    return count, nearest


@kernel
def _interpolate(p: Floats, rho: Floats, by_rho: Floats, wanted: bool) -> tuple[float, bool]:
    """The fitted energy, and whether the point is far from all data."""
    numbers, terms, reciprocal = (
        floats_in(p, NUMBERS),
        integers_in(p, TERMS),
        integers_in(p, RECIPROCAL),
    )
    width, size, sets = len(rho), len(terms) // 2, 1 + int(numbers[DIRECTIONS])
    total = len(floats_in(p, RHO)) // width
    all_rho = borrow(floats_in(p, RHO), 0, (width, total))
    all_data = borrow(floats_in(p, DATA), 0, (sets * (1 + width), total))
    squares, chosen, cutoff, count_slope = (
        np.empty(total),
        np.empty(total + 1, np.int64),
        numbers[CUTOFF],
        0.0,
    )
    weights.distances(all_rho, rho, squares)
    if numbers[COUNT]:
        cutoff, count_slope = weights.variable_cutoff(squares, numbers[COUNT], cutoff)
    count, nearest = _gather(squares, cutoff, chosen)
    is_far = squares[nearest] > numbers[REACH]
    if count < numbers[FEWEST] or (is_far and numbers[IS_STRICT]):
        return math.nan, is_far
    length, rows = sets * count, len(all_data)
    at = (rows + 5) * count
    after = at + (size + 3) * (length + size)
    memory = np.empty(after + (size + 3) ** 2 + 2 * size + width)
    near = Near(
        count,
        borrow(memory, 5 * count, (rows, count)),
        borrow(memory, 0, count),
        borrow(memory, count, (4, count)),
    )
    design, upper = (
        borrow(memory, at, (size + 3, length + size)),
        borrow(memory, after, (size + 3, size + 3)),
    )
    rest = borrow(memory, after + (size + 3) ** 2, 2 * size + width)
    fitted, adjoint, z = rest[:size], rest[size : 2 * size], rest[2 * size :]
    for i in range(count):
        near.squares[i] = squares[chosen[i]]
    for r in range(rows):
        for i in range(count):
            near.data[r, i] = all_data[r, chosen[i]]
    for k in range(width):
        z[k] = 1 / rho[k] if reciprocal[k] else rho[k]
    level, ridge = all_data[0, nearest], numbers[RIDGE]
    weights.fill_weights(near.squares, cutoff, numbers[EPSILON], int(numbers[POWER]), near.weights)
    design[size + 1 :] = 0.0
    for by_qr in (False, True):
        _fill_design(near, z, terms, level, design)
        if solve(design, length, ridge, by_qr, upper, fitted, adjoint):
            break
    fence, by_total = _far_fence(near, numbers) if is_far else (0.0, 0.0)
    if wanted:
        _polynomial_slopes(integers_in(p, LOWERED), ridge, fitted, adjoint, by_rho)
        for k in range(width):
            by_rho[k] *= -(z[k] ** 2) if reciprocal[k] else 1.0
        _fill_design(near, z, terms, level, design)
        _pulls(near, design, length, fitted, adjoint)
        for i in range(count if is_far else 0):
            design[size + 1, i] += by_total * near.weights[0, i] ** 2
        by_cutoff = _weight_slopes(near, design[size + 1], design[size + 2], numbers[POWER])
        for k in range(width):
            pull = 0.0
            for i in range(count):
                pull += design[size + 1, i] * (rho[k] - all_rho[k, chosen[i]])
            by_rho[k] += 2 * pull
        if numbers[COUNT]:
            weights.cutoff_slopes(all_rho, rho, squares, cutoff, by_cutoff / count_slope, by_rho)
    # The last term keeps the memory alive until here.
    return level + fitted[0] + fence + 0.0 * memory[0], is_far


@kernel
def _polynomial_slopes(
    lowered: Integers, ridge: float, fitted: Floats, adjoint: Floats, out: Floats
) -> None:
    """At fixed weights. Rows of `lowered`: a term, a coordinate, its power, the term below."""
    for at in range(0, len(lowered), 4):
        term, k, power, below = lowered[at], lowered[at + 1], lowered[at + 2], lowered[at + 3]
        if below:  # the ridge is tied to the moving centre
            out[k] -= (
                ridge * power * (adjoint[below] * fitted[term] + adjoint[term] * fitted[below])
            )
        else:
            out[k] += fitted[term]


@vector_kernel
def _weight_slopes(near: Near, pulls: Floats, of_slopes: Floats, power: float) -> float:
    """Turn `pulls` into derivatives by the squared distances. Returns that by ln(cutoff)."""
    by_cutoff = 0.0
    for i in range(near.number):
        damped = pulls[i] * near.weights[2, i]
        by_cutoff -= damped * near.squares[i]
        pulls[i] = damped + (of_slopes[i] - power * pulls[i]) * near.weights[1, i]
    return by_cutoff


def surface(
    positions: Any, atoms: int, dimensions: int, parameters: Any, out: Any, wanted: int
) -> float:
    """`Surface.potential` packs the parameters."""
    x, gradient, p = (
        carray(positions, (atoms, 3)),
        carray(out, (atoms, 3)),
        carray(parameters, int(parameters[0])),
    )
    width, energy = len(integers_in(p, RECIPROCAL)), 0.0
    rho, by_rho, slopes = np.empty(width), np.zeros(width), np.zeros((width, atoms, 3))
    internals(x, integers_in(p, TABLE), rho, slopes)
    gradient[:] = 0.0
    if not math.isfinite(rho.sum()):  # as a dihedral is not, where an angle is straight
        return math.nan
    address = integers_in(p, GUIDE_ADDRESS)[0]
    if address:
        energy = gradient_at(Potential(address, floats_in(p, GUIDE)), x, gradient)
    fitted, is_far = _interpolate(p, rho, by_rho, wanted != 0)
    fence = _range_fence(rho, floats_in(p, ENDS), floats_in(p, NUMBERS)[HEIGHT], by_rho)
    energy += fitted + fence
    # A Monte Carlo move into a wall is no cause for concern.
    matters = wanted or energy < floats_in(p, NUMBERS)[CEILING]
    if matters and (math.isnan(energy) or is_far or fence > 0.02 * floats_in(p, NUMBERS)[HEIGHT]):
        floats_in(p, NOTES)[HOLES if math.isnan(energy) else EXTRAPOLATED] = 1.0
    add_chain(slopes, by_rho, gradient)
    return energy
