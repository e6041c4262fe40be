"""The fitted energy and its gradient. Equation numbers are those of Guo et al. (2004).

The polynomial is centred on the point that is asked for, so the energy is its constant. `rho`
measures distances, and `z`, which is rho or its reciprocal, is what the polynomial is in.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from farm.basics.arrays import Floats, Integers
from farm.chemistry.internals import add_chain_rule, internals
from farm.engines.imls import weights
from farm.engines.imls.solve import solve
from farm.kernels.compiled import kernel, vector_kernel
from farm.kernels.extrapolation import EXTRAPOLATED, HOLES, note
from farm.kernels.packing import borrow, floats_in, integers_in, places
from farm.kernels.potential import Potential, gradient_at


class ImlsParts(NamedTuple):
    """The arrays that are packed into the potential's parameters."""

    notes: Any  # of where it has extrapolated
    numbers: Any
    table: Any  # of the internal coordinates
    reciprocal: Any
    rho: Any  # (coordinates, points)
    data: Any
    terms: Any  # each term's parent, and the coordinate that multiplies that
    lowered: Any
    ends: Any  # the shortest and the longest value of each distance
    guide_address: Any  # of the zeroth-order surface, or 0
    guide_parameters: Any


class Numbers(NamedTuple):
    """The entries of `ImlsParts.numbers`. Lengths are squared."""

    cutoff: Any
    neighbours: Any  # the smooth count that sets a variable cut-off, or 0
    epsilon: Any
    power: Any
    ridge: Any
    reach: Any
    is_strict: Any
    directions: Any  # along which each point has a derivative
    fewest: Any  # neighbours; with fewer, there is a hole
    height: Any  # of the walls
    ceiling: Any  # the highest energy that the surface is meant for


PART, NUMBER = places(ImlsParts), places(Numbers)
_GRADIENT_WEIGHT = 0.3  # a derivative's root weight is a value's, times this and the distance


class Near(NamedTuple):
    """The neighbours. Their arrays have a column for each."""

    number: int
    data: Floats  # rows: the energy, z, and for each direction its derivative and its tangent in z
    squares: Floats
    weights: Floats


@vector_kernel
def _fill_design(near: Near, z: Floats, terms: Integers, level: float, design: Floats) -> None:
    """Fill in the weighted design matrix: a row for each term, and one for the data.

    Each term is an earlier one times a coordinate. Fitted derivatives follow in further columns.
    """
    count = near.number
    data = near.data
    size = len(terms) // 2
    for i in range(count):
        design[0, i] = near.weights[0, i]
        design[size, i] = near.weights[0, i] * (data[0, i] - level)
    for term in range(1, size):
        parent = terms[2 * term]
        k = terms[2 * term + 1]
        out = design[term]
        earlier = design[parent]
        column = data[1 + k]
        here = z[k]
        for i in range(count):
            out[i] = earlier[i] * (column[i] - here)
    for direction in range(1, len(data) // (1 + len(z))):
        first = direction * (1 + len(z))
        at = direction * count
        for i in range(count):
            near.weights[3, i] = _GRADIENT_WEIGHT / math.sqrt(near.weights[1, i])
            design[0, at + i] = 0.0
            design[size, at + i] = near.weights[0, i] * near.weights[3, i] * data[first, i]
        for term in range(1, size):
            parent = terms[2 * term]
            k = terms[2 * term + 1]
            out = design[term, at:]
            derivative = design[parent, at:]
            value = design[parent]
            column = data[1 + k]
            tangent = data[first + 1 + k]
            scale = near.weights[3]
            here = z[k]
            for i in range(count):
                out[i] = derivative[i] * (column[i] - here) + value[i] * scale[i] * tangent[i]


@vector_kernel
def _weight_derivatives(
    near: Near, design: Floats, length: int, fitted: Floats, adjoint: Floats
) -> None:
    """The energy's derivatives by the logarithms of the weights, in the two spare rows (eq. 7).

    Each is a residual times that datum's share in the fitted energy. The first row is summed over
    each neighbour's value and derivatives, and the second over its derivatives.
    """
    size = len(fitted)
    count = near.number
    residuals = design[size]
    shares = design[size + 1]
    for i in range(length):
        residuals[i] -= fitted[0] * design[0, i]
        shares[i] = adjoint[0] * design[0, i]
    for term in range(1, size):
        values, a, b = design[term], fitted[term], adjoint[term]
        for i in range(length):
            residuals[i] -= a * values[i]
            shares[i] += b * values[i]
    for i in range(count):
        design[size + 1, i] = residuals[i] * shares[i]
        design[size + 2, i] = 0.0
    for at in range(count, length, count):
        for i in range(count):
            design[size + 2, i] += residuals[at + i] * shares[at + i]
    for i in range(count):
        design[size + 1, i] += design[size + 2, i]


@kernel
def _extrapolation_wall(near: Near, numbers: Floats) -> tuple[float, float]:
    """A wall beyond the reach of the data, and its derivative by the sum of the weights.

    Without it, the polynomial can fall without end there, and a trajectory with it.
    """
    total = 0.0
    exponent = -0.5 / numbers[NUMBER.power]
    for i in range(near.number):
        total += near.weights[0, i] ** 2
    # The sum of the weights gives a smooth distance from the data, here as a share of their reach.
    ratio = total**exponent / math.sqrt(numbers[NUMBER.reach] + numbers[NUMBER.epsilon])
    beyond = max(0.0, ratio - 1) / 0.4
    height = numbers[NUMBER.height]
    return height * beyond**3, height * 3 * beyond**2 / 0.4 * ratio * exponent / total


@kernel
def _range_wall(rho: Floats, ends: Floats, height: float, by_rho: Floats) -> float:
    """Walls at the data's shortest and longest distances, of a higher degree than any term."""
    energy = 0.0
    for k in range(len(rho)):
        shortest = ends[2 * k]
        longest = ends[2 * k + 1]
        beyond = 0.0
        derivative = 0.0
        if shortest and rho[k] < shortest:
            beyond = (shortest / rho[k] - 1) / 0.15
            derivative = -shortest / (0.15 * rho[k] ** 2)
        elif longest and rho[k] > longest:
            beyond = (rho[k] / longest - 1) / 0.06
            derivative = 1 / (0.06 * longest)
        energy += height * (beyond**3 + beyond**8)
        by_rho[k] += height * (3 * beyond**2 + 8 * beyond**7) * derivative
    return energy


@kernel
def _gather(squares: Floats, cutoff: float, chosen: Integers) -> tuple[int, int]:
    """The number of neighbours, and the nearest one."""
    count = 0
    nearest = 0
    least = math.inf
    for i in range(len(squares)):
        chosen[count] = i
        count += squares[i] < cutoff * (1 - 1e-12)
    for at in range(count):
        if squares[chosen[at]] < least:
            nearest = chosen[at]
            least = squares[chosen[at]]
    return count, nearest


@kernel
def _interpolate(p: Floats, rho: Floats, by_rho: Floats, wanted: bool) -> tuple[float, bool]:
    """The fitted energy, and whether the point is far from all data."""
    numbers = floats_in(p, PART.numbers)
    terms = integers_in(p, PART.terms)
    reciprocal = integers_in(p, PART.reciprocal)
    width = len(rho)
    size = len(terms) // 2
    sets = 1 + int(numbers[NUMBER.directions])
    total = len(floats_in(p, PART.rho)) // width
    all_rho = borrow(floats_in(p, PART.rho), 0, (width, total))
    all_data = borrow(floats_in(p, PART.data), 0, (sets * (1 + width), total))
    squares = np.empty(total)
    chosen = np.empty(total + 1, np.int64)
    cutoff = numbers[NUMBER.cutoff]
    count_derivative = 0.0
    weights.distances(all_rho, rho, squares)
    if numbers[NUMBER.neighbours]:
        cutoff, count_derivative = weights.variable_cutoff(
            squares, numbers[NUMBER.neighbours], cutoff
        )
    count, nearest = _gather(squares, cutoff, chosen)
    is_far = squares[nearest] > numbers[NUMBER.reach]
    if count < numbers[NUMBER.fewest] or (is_far and numbers[NUMBER.is_strict]):
        return math.nan, is_far
    length = sets * count
    rows = len(all_data)
    at = (rows + 5) * count
    after = at + (size + 3) * (length + size)
    memory = np.empty(after + (size + 3) ** 2 + 2 * size + width)
    near = Near(
        count,
        borrow(memory, 5 * count, (rows, count)),
        borrow(memory, 0, count),
        borrow(memory, count, (4, count)),
    )
    design = borrow(memory, at, (size + 3, length + size))
    upper = borrow(memory, after, (size + 3, size + 3))
    rest = borrow(memory, after + (size + 3) ** 2, 2 * size + width)
    fitted = rest[:size]
    adjoint = rest[size : 2 * size]
    z = rest[2 * size :]
    for i in range(count):
        near.squares[i] = squares[chosen[i]]
    for r in range(rows):
        for i in range(count):
            near.data[r, i] = all_data[r, chosen[i]]
    for k in range(width):
        z[k] = 1 / rho[k] if reciprocal[k] else rho[k]
    level = all_data[0, nearest]
    ridge = numbers[NUMBER.ridge]
    weights.fill_weights(
        near.squares, cutoff, numbers[NUMBER.epsilon], int(numbers[NUMBER.power]), near.weights
    )
    design[size + 1 :] = 0.0
    for by_qr in (False, True):
        _fill_design(near, z, terms, level, design)
        if solve(design, length, ridge, by_qr, upper, fitted, adjoint):
            break
    wall, by_total = _extrapolation_wall(near, numbers) if is_far else (0.0, 0.0)
    if wanted:
        _polynomial_gradient(integers_in(p, PART.lowered), ridge, fitted, adjoint, by_rho)
        for k in range(width):
            by_rho[k] *= -(z[k] ** 2) if reciprocal[k] else 1.0
        _fill_design(near, z, terms, level, design)
        _weight_derivatives(near, design, length, fitted, adjoint)
        for i in range(count if is_far else 0):
            design[size + 1, i] += by_total * near.weights[0, i] ** 2
        by_cutoff = _distance_derivatives(
            near, design[size + 1], design[size + 2], numbers[NUMBER.power]
        )
        for k in range(width):
            component = 0.0
            for i in range(count):
                component += design[size + 1, i] * (rho[k] - all_rho[k, chosen[i]])
            by_rho[k] += 2 * component
        if numbers[NUMBER.neighbours]:
            weights.add_count_gradient(
                all_rho, rho, squares, cutoff, by_cutoff / count_derivative, by_rho
            )
    # The last term keeps the memory alive until here.
    return level + fitted[0] + wall + 0.0 * memory[0], is_far


@kernel
def _polynomial_gradient(
    lowered: Integers, ridge: float, fitted: Floats, adjoint: Floats, out: Floats
) -> None:
    """Add the fitted polynomial's own gradient, at fixed weights.

    A row of `lowered` holds a term, a coordinate, its power in the term, and the term one lower.
    """
    for at in range(0, len(lowered), 4):
        term = lowered[at]
        k = lowered[at + 1]
        power = lowered[at + 2]
        below = lowered[at + 3]
        if below:  # the ridge is tied to the moving centre
            out[k] -= (
                ridge * power * (adjoint[below] * fitted[term] + adjoint[term] * fitted[below])
            )
        else:
            out[k] += fitted[term]


@vector_kernel
def _distance_derivatives(
    near: Near, by_weights: Floats, by_gradient_weights: Floats, power: float
) -> float:
    """The chain rule from the weights to the squared distances, in `by_weights` itself.

    Returns the energy's derivative by the logarithm of the cut-off.
    """
    by_cutoff = 0.0
    for i in range(near.number):
        damped = by_weights[i] * near.weights[2, i]
        by_cutoff -= damped * near.squares[i]
        by_weights[i] = (
            damped + (by_gradient_weights[i] - power * by_weights[i]) * near.weights[1, i]
        )
    return by_cutoff


def surface(
    positions: Any, atoms: int, dimensions: int, parameters: Any, out: Any, wanted: int
) -> float:
    """The energy and gradient, for a `Potential`. `ImlsSurface.potential` packs the parameters."""
    x = carray(positions, (atoms, 3))
    gradient = carray(out, (atoms, 3))
    p = carray(parameters, int(parameters[0]))
    width = len(integers_in(p, PART.reciprocal))
    energy = 0.0
    rho = np.empty(width)
    by_rho = np.zeros(width)
    jacobian = np.zeros((width, atoms, 3))
    internals(x, integers_in(p, PART.table), rho, jacobian)
    gradient[:] = 0.0
    if not math.isfinite(rho.sum()):  # as a dihedral is not, where an angle is straight
        return math.nan
    address = integers_in(p, PART.guide_address)[0]
    if address:
        energy = gradient_at(
            Potential(address, floats_in(p, PART.guide_parameters), 0, 0), x, gradient
        )
    fitted, is_far = _interpolate(p, rho, by_rho, wanted != 0)
    wall = _range_wall(
        rho, floats_in(p, PART.ends), floats_in(p, PART.numbers)[NUMBER.height], by_rho
    )
    energy += fitted + wall
    # A Monte Carlo move into a wall is no cause for concern.
    matters = wanted or energy < floats_in(p, PART.numbers)[NUMBER.ceiling]
    if matters and (
        math.isnan(energy) or is_far or wall > 0.02 * floats_in(p, PART.numbers)[NUMBER.height]
    ):
        note(p, HOLES if math.isnan(energy) else EXTRAPOLATED, 0, x)
    add_chain_rule(jacobian, by_rho, gradient)
    return energy
