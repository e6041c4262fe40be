"""The calling convention of compiled engines."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from farm.basics.arrays import Floats
from farm.kernels.compiled import c_function, kernel

_POINTER = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.float64(_POINTER, numba.int64, numba.int64, _POINTER, _POINTER, numba.int64)


class Potential(NamedTuple):
    """A compiled engine, in a form that kernels take as an argument.

    `address` is that of the C function `double f(double *positions, long atoms, long dimensions,
    double *parameters, double *gradient, long wants_gradient)`. It may always write the gradient.

    A function at `batch_address`, if that is not 0, takes many geometries at once. Its arguments
    are their positions, all their atoms, the dimensions, their energies, gradients and number.
    """

    address: int
    parameters: Floats
    batch_address: int = 0

    @classmethod
    def of(cls, function: Callable[..., float], parameters: ArrayLike) -> "Potential":
        return cls(c_function(function, _SIGNATURE).address, np.array(parameters, dtype=float))


if TYPE_CHECKING:

    def _call(
        address: int, positions: Floats, parameters: Floats, gradient: Floats, wanted: int
    ) -> float: ...

else:

    @intrinsic
    def _call(typing_context, address, positions, parameters, gradient, wanted):
        def generate(context, builder, signature, values):
            x, p, g = (
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[1:4], values[1:4], strict=True)
            )
            atoms, dimensions = (builder.extract_value(x.shape, axis) for axis in (0, 1))
            arguments = [x.data, atoms, dimensions, p.data, g.data, values[4]]
            kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments])
            return builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

        if positions.layout == parameters.layout == gradient.layout == "C":
            return numba.float64(address, positions, parameters, gradient, numba.int64), generate
        return None


@kernel
def energy_at(potential: Potential, positions: Floats, scratch: Floats) -> float:
    """The energy of one geometry. `scratch` has the shape of a gradient, and may be overwritten."""
    return _call(potential.address, positions, potential.parameters, scratch, 0)


@kernel
def gradient_at(potential: Potential, positions: Floats, gradient: Floats) -> float:
    """Fill in the gradient, and return the energy."""
    return _call(potential.address, positions, potential.parameters, gradient, 1)


@kernel
def evaluate_all(
    potential: Potential, positions: Floats, energies: Floats, gradients: Floats
) -> None:
    """Fill in the energies and gradients of a batch of geometries."""
    if potential.batch_address:
        count, atoms, dimensions = positions.shape
        shape = count * atoms, dimensions
        x, out = positions.reshape(shape), gradients[:count].reshape(shape)
        _call(potential.batch_address, x, energies, out, count)
        return
    for i in range(len(positions)):
        energies[i] = gradient_at(potential, positions[i], gradients[i])


def predict(potential: Potential, positions: Floats) -> tuple[Floats, Floats]:
    """The energies and gradients of a batch."""
    energies, gradients = np.empty(len(positions)), np.empty(positions.shape)
    evaluate_all(potential, np.ascontiguousarray(positions), energies, gradients)
    return energies, gradients
