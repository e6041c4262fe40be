"""Three-vectors and matrices for kernels. They are tuples, so that hot loops allocate nothing."""

from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]  # its rows
UNIT: Matrix = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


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


@kernel
def times(matrix: Matrix, u: Vector) -> Vector:
    return dot(matrix[0], u), dot(matrix[1], u), dot(matrix[2], u)


@kernel
def blend(a: float, one: Matrix, b: float, two: Matrix) -> Matrix:
    return mix(a, one[0], b, two[0]), mix(a, one[1], b, two[1]), mix(a, one[2], b, two[2])


@kernel
def outer(u: Vector, v: Vector) -> Matrix:
    return mix(u[0], v, 0.0, v), mix(u[1], v, 0.0, v), mix(u[2], v, 0.0, v)


@kernel
def transposed(m: Matrix) -> Matrix:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@kernel
def product(one: Matrix, two: Matrix) -> Matrix:
    columns = transposed(two)
    return times(columns, one[0]), times(columns, one[1]), times(columns, one[2])


@kernel
def determinant(m: Matrix) -> float:
    return dot(m[0], cross(m[1], m[2]))


@kernel
def inverse(m: Matrix) -> Matrix:
    cofactors = transposed((cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])))
    return blend(1 / determinant(m), cofactors, 0.0, UNIT)
