"""The calling convention of compiled engines."""

import functools
import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import c_function, kernel

_POINTER = numba.types.CPointer(numba.float64)
_ARGUMENTS = _POINTER, numba.int64, numba.int64, _POINTER, _POINTER, numba.int64
_SIGNATURE = numba.float64(*_ARGUMENTS)
_BATCH_SIGNATURE = numba.float64(*_ARGUMENTS, _POINTER)

# What gives the same function's address in another process. It can be pickled.
Source = Callable[[], int]

_sources: dict[int, Source] = {0: int}  # of each address that is in use in this process


def register(address: int, source: Source) -> int:
    _sources[address] = source
    return address


def _compiled(function: Callable[..., float], takes_batches: bool) -> int:
    compiled = c_function(function, _BATCH_SIGNATURE if takes_batches else _SIGNATURE)
    return register(compiled.address, functools.partial(_compiled, function, takes_batches))


class Potential(NamedTuple):
    """A compiled engine, in a form that kernels take as an argument.

    `address` is that of the C function `double f(double *positions, long atoms, long dimensions,
    double *parameters, double *gradient, long wants_gradient)`. It may always write the gradient.

    A function at `batch_address`, if that is not 0, takes many geometries at once. Its last
    arguments are their gradients, their number, and room for their energies. One at `rough_address`
    does the same sooner, in single precision. That is too coarse for finite differences.
    """

    address: int
    parameters: Floats
    batch_address: int = 0
    rough_address: int = 0

    @classmethod
    def of(
        cls,
        function: Callable[..., float],
        parameters: ArrayLike,
        batch_function: Callable[..., float] | None = None,
    ) -> "Potential":
        many = _compiled(batch_function, True) if batch_function else 0
        return cls(_compiled(function, False), np.array(parameters, float), many)

    def with_rough(self, batch_function: Callable[..., float]) -> "Potential":
        return self._replace(rough_address=_compiled(batch_function, True))

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses hold in one process only, so it is their sources that are pickled.

        That includes any among the parameters, such as that of the surface under this one.
        """
        own = self.address, self.batch_address, self.rough_address
        if not {*own} <= _sources.keys():
            raise pickle.PicklingError("this potential has no source")
        bits = self.parameters.view(np.int64)
        places = np.isin(bits, [address for address in _sources if address]).nonzero()[0]
        addresses = *own, *bits[places]
        return _rebuilt, (self.parameters, places, [_sources[address] for address in addresses])


def _rebuilt(parameters: Floats, places: Integers, sources: list[Source]) -> Potential:
    address, batch_address, rough_address, *inner = (source() for source in sources)
    parameters.view(np.int64)[places] = inner
    return Potential(address, parameters, batch_address, rough_address)


if TYPE_CHECKING:

    def _call(address: int, positions: Floats, arguments: tuple[Floats | int, ...]) -> float: ...

else:

    @intrinsic
    def _call(typing_context, address, positions, arguments):
        """Arrays are passed as pointers, and the positions with their last two lengths."""

        def generate(context, builder, signature, values):
            x = context.make_array(positions)(context, builder, values[1])
            passed = [x.data, *(builder.extract_value(x.shape, positions.ndim - n) for n in (2, 1))]
            for index, kind in enumerate(arguments):
                value = builder.extract_value(values[2], index)
                is_array = isinstance(kind, numba.types.Array)
                passed.append(
                    context.make_array(kind)(context, builder, value).data if is_array else value
                )
            kind = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
            return builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

        if all(getattr(argument, "layout", "C") == "C" for argument in (positions, *arguments)):
            return numba.float64(address, positions, arguments), generate
        return None


@kernel
def energy_at(potential: Potential, positions: Floats, scratch: Floats) -> float:
    """The energy of one geometry. `scratch` has the shape of a gradient, and may be overwritten."""
    return _call(potential.address, positions, (potential.parameters, scratch, 0))


@kernel
def gradient_at(potential: Potential, positions: Floats, gradient: Floats) -> float:
    """Fill in the gradient, and return the energy."""
    return _call(potential.address, positions, (potential.parameters, gradient, 1))


@kernel
def evaluate_all(
    potential: Potential, positions: Floats, energies: Floats, gradients: Floats
) -> None:
    """Fill in the energies and gradients of a batch of geometries."""
    if potential.batch_address:
        arguments = potential.parameters, gradients, len(positions), energies
        _call(potential.batch_address, positions, arguments)
        return
    for i in range(len(positions)):
        energies[i] = gradient_at(potential, positions[i], gradients[i])


@kernel
def roughly(potential: Potential) -> Potential:
    """The same, but its batches are in single precision if it has that."""
    many = potential.rough_address or potential.batch_address
    return Potential(potential.address, potential.parameters, many, 0)


def predict(potential: Potential, positions: Floats) -> tuple[Floats, Floats]:
    """The energies and gradients of a batch."""
    energies = np.empty(len(positions))
    gradients = np.empty(positions.shape)
    evaluate_all(potential, np.ascontiguousarray(positions), energies, gradients)
    return energies, gradients
