"""Three-vectors for kernels. They are tuples, so that hot loops allocate nothing."""

from farm.arrays import Floats
from farm.compiled import kernel

Vector = tuple[float, float, float]


@kernel
def row(array: Floats, index: int) -> Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@kernel
def difference(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@kernel
def mix(a: float, u: Vector, b: float, v: Vector) -> Vector:
    """a u + b v."""
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@kernel
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def add_to(array: Floats, index: int, factor: float, u: Vector) -> None:
    array[index, 0] += factor * u[0]
    array[index, 1] += factor * u[1]
    array[index, 2] += factor * u[2]
