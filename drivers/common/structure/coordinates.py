"""The stack machine that evaluates coordinates and conditions."""

import math
from collections.abc import Iterable

import numpy as np

from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.images import link
from farm.inputs.expressions import Code, Op, assemble, parse
from farm.kernels.compiled import kernel
from farm.kernels.vectors import cross, dot
from farm.runs.driver import Job

_NUDGE = 1e-6
_NEAR_THE_JUMP = 145  # degrees from the middle of a dihedral's range
# A dihedral in the range with each middle. The language has no step, so a steep ramp makes one.
_IN_RANGE = {
    0: "phi",
    180: "phi + 360 * max(0, min(1, -1e200 * phi))",
    -180: "phi - 360 * max(0, min(1, 1e200 * phi))",
}


@kernel
def distance(x: Floats, i: int, j: int) -> float:
    square = 0.0
    for axis in range(x.shape[1]):
        square += (x[i, axis] - x[j, axis]) ** 2
    return math.sqrt(square)


@kernel
def widest_gap(x: Floats) -> float:
    """The longest edge of the minimum spanning tree: how far apart the two furthest parts are."""
    reach = np.empty(len(x))  # from the tree; negative once inside it
    for atom in range(len(x)):
        reach[atom] = np.inf
    newest = 0
    widest = 0.0
    for _ in range(len(x) - 1):
        reach[newest], nearest = -1.0, -1
        for atom in range(len(x)):
            if reach[atom] >= 0:
                reach[atom] = min(reach[atom], distance(x, atom, newest))
                if nearest < 0 or reach[atom] < reach[nearest]:
                    nearest = atom
        newest = nearest
        widest = max(widest, reach[nearest])
    return widest


@kernel
def nearest_distance(lattice: Floats, x: Floats, i: int, j: int) -> float:
    if not len(lattice):
        return distance(x, i, j)
    apart = link(lattice, x, i, j)
    return math.sqrt(dot(apart, apart))


@kernel
def angle(lattice: Floats, x: Floats, i: int, j: int, k: int) -> float:
    """In radians."""
    u, v = link(lattice, x, j, i), link(lattice, x, j, k)
    normal = cross(u, v)
    return math.atan2(math.sqrt(dot(normal, normal)), dot(u, v))


@kernel
def dihedral(lattice: Floats, x: Floats, i: int, j: int, k: int, m: int) -> float:
    """From -pi to pi, with IUPAC's sign."""
    first, axis = link(lattice, x, i, j), link(lattice, x, j, k)
    far = cross(axis, link(lattice, x, k, m))
    return math.atan2(math.sqrt(dot(axis, axis)) * dot(first, far), dot(cross(first, axis), far))


@kernel
def _combine(op: int, a: float, b: float) -> float:
    if op == Op.ADD:
        return a + b
    if op == Op.SUBTRACT:
        return a - b
    if op == Op.MULTIPLY:
        return a * b
    if op == Op.DIVIDE:
        return a / b
    if op == Op.POWER:
        return math.pow(a, b)
    return min(a, b) if op == Op.MIN else max(a, b)


@kernel
def evaluate(code: Code, x: Floats) -> Floats:
    """The values of the code's expressions come first in the array that is returned."""
    ops, numbers, _, lattice = code
    stack = np.empty(len(numbers))
    top = -1
    for n in range(len(numbers)):
        op, i, j = ops[n, 0], ops[n, 1], ops[n, 2]
        if op >= Op.ADD:
            top -= 1
            value = _combine(op, stack[top], stack[top + 1])
        elif op >= Op.NEGATE:
            value = stack[top]
            value = -value if op == Op.NEGATE else abs(value) if op == Op.ABS else math.sqrt(value)
        else:
            top += 1
            value = numbers[n]
            if op == Op.DISTANCE:
                value *= nearest_distance(lattice, x, i, j)
            elif op == Op.GAP:
                value *= widest_gap(x)
            elif op == Op.COMPONENT:
                value *= x[i, j]
            elif op == Op.ANGLE:
                value = math.degrees(angle(lattice, x, i, j, ops[n, 3]))
            elif op == Op.DIHEDRAL:
                value = math.degrees(dihedral(lattice, x, i, j, ops[n, 3], ops[n, 4]))
        stack[top] = value
    return stack


@kernel
def differentiate(code: Code, x: Floats) -> Floats:
    """The gradient of each expression, by finite differences: (expressions, atoms, axes)."""
    values = evaluate(code, x)
    moved = x.copy()
    gradients = np.empty((code.outputs, *x.shape))
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            moved[atom, axis] = x[atom, axis] + _NUDGE
            ahead = evaluate(code, moved)
            moved[atom, axis] = x[atom, axis] - _NUDGE
            behind = evaluate(code, moved)
            moved[atom, axis] = x[atom, axis]
            for i in range(code.outputs):  # the lesser change, as a dihedral jumps at 180 degrees
                one, two = ahead[i] - values[i], values[i] - behind[i]
                gradients[i, atom, axis] = (one if abs(one) < abs(two) else two) / _NUDGE
    return gradients


@kernel
def margin(condition: Code, x: Floats) -> float:
    """Positive where the condition holds. Empty code always holds."""
    return float(evaluate(condition, x)[0]) if condition.outputs else math.inf


@kernel
def add_path_means(code: Code, path: Floats, out: Floats, first: int) -> None:
    """Add each coordinate's mean over a path's beads to `out`, from index `first` on."""
    for bead in range(len(path) if code.outputs else 0):
        values = evaluate(code, path[bead])
        for index in range(code.outputs):
            out[first + index] += values[index] / len(path)


def dihedral_middles(job: Job) -> dict[str, int]:
    """The middle of the range of 360 degrees in which each dihedral is averaged.

    It is cis or trans, whichever is nearer to the start, so the jump is at the other one.
    """
    middles = {}
    for name, expression in job.coordinates.items():
        if expression[-1].op == Op.DIHEDRAL:
            start = evaluate(assemble([expression], job.system.lattice), job.system.positions)[0]
            middles[name] = 180 * round(start / 180)
    return middles


def coordinates_of(job: Job) -> Code:
    """As they are averaged, with each dihedral in its own range."""
    expressions = dict(job.coordinates)
    for name, middle in dihedral_middles(job).items():
        expressions[name] = parse(_IN_RANGE[middle], job.system, {"phi": expressions[name]})
    return assemble(list(expressions.values()), job.system.lattice)


def wall_of(job: Job, text: str | None, key: str = "wall") -> Code:
    """The condition in a driver's `wall`, which the starting geometry must meet."""
    wall = assemble([job.condition(key, text)] if text else [], job.system.lattice)
    if text and not margin(wall, job.system.positions) > 0:
        raise InputError(
            f"{job.driver_name}.{key}: the starting geometry does not meet {text!r}; state the "
            "region that is allowed"
        )
    return wall


def _keeps_unit(factor: float) -> bool:
    """Whether it is like the 2 of a mean, and unlike a conversion to another unit."""
    return any(math.isclose(abs(factor), size) for n in range(1, 9) for size in (n, 1 / n))


def unit_of(job: Job, name: str) -> str:
    """A coordinate's unit, where it is plainly a length or an angle."""
    stack: list[str | float] = []  # units, and bare numbers
    for op, _, number in job.coordinates[name]:
        if op < Op.NEGATE:
            is_angle = op in (Op.ANGLE, Op.DIHEDRAL)
            length = "natural" if job.natural else "angstrom"
            stack.append(number if op == Op.CONSTANT else "degree" if is_angle else length)
        elif op == Op.SQRT:
            stack[-1] = "" if isinstance(stack[-1], str) else math.nan
        elif op >= Op.ADD:
            right, left = stack.pop(), stack.pop()
            units = {side for side in (left, right) if isinstance(side, str)}
            factors = {Op.MULTIPLY: (left, right), Op.DIVIDE: (right,)}.get(op, ())
            keeps = op in (Op.ADD, Op.SUBTRACT, Op.MIN, Op.MAX) or any(
                not isinstance(factor, str) and _keeps_unit(factor) for factor in factors
            )
            stack.append(
                math.nan if not units else units.pop() if keeps and len(units) == 1 else ""
            )
    return stack[0] if isinstance(stack[0], str) else ""


def jump_warning(name: str, middle: int) -> str:
    return explained(
        "dihedral-jumps",
        f"The dihedral {name} comes near {180 - abs(middle)} degrees, where it jumps. "
        f"mean_{name} is meaningless if it has passed there. Use abs(dihedral(...)).",
    )


def dihedral_warnings(job: Job, frames: Iterable[Floats]) -> list[str]:
    """For a run that keeps only means, and so is judged by these last frames."""
    if not (middles := dihedral_middles(job)):
        return []
    code = coordinates_of(job)
    values = np.array([evaluate(code, x)[: code.outputs] for x in frames])
    return [
        jump_warning(name, middles[name])
        for name, angles in zip(job.coordinates, values.T, strict=True)
        if name in middles and np.abs(angles - middles[name]).max() > _NEAR_THE_JUMP
    ]
