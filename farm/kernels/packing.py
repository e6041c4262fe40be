"""Many arrays inside one: the parameters of a compiled engine, and its working space."""

from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel

Record = TypeVar("Record", bound=tuple[Any, ...])


def packed(*parts: ArrayLike) -> Floats:
    """Many arrays as the one that a `Potential` has. Its first entry is its length."""
    arrays = [np.asarray(part) for part in parts]
    flat = [
        a.astype(float if a.dtype.kind == "f" else np.int64).ravel().view(float) for a in arrays
    ]
    starts = np.cumsum([len(flat) + 2, *map(len, flat)])
    return np.concatenate([[starts[-1]], starts, *flat])


def in_single_precision(numbers: Floats) -> Integers:
    """For `packed`, two to an entry."""
    return np.pad(numbers, (0, len(numbers) % 2)).astype(np.float32).view(np.int64)


@kernel
def floats_in(parameters: Floats, index: int) -> Floats:
    """One of the packed arrays, flattened."""
    return parameters[int(parameters[index + 1]) : int(parameters[index + 2])]


@kernel
def integers_in(parameters: Floats, index: int) -> Integers:
    return floats_in(parameters, index).view(np.int64)


@kernel
def singles_in(parameters: Floats, index: int) -> Any:
    return floats_in(parameters, index).view(np.float32)


if TYPE_CHECKING:

    def _pointer(memory: Floats, start: int) -> Any: ...

else:

    @intrinsic
    def _pointer(typing_context, memory, start):
        def generate(context, builder, signature, values):
            array = context.make_array(signature.args[0])(context, builder, values[0])
            return builder.gep(array.data, [values[1]])

        return numba.types.CPointer(memory.dtype)(memory, numba.int64), generate


@kernel
def borrow(memory: Any, start: int, shape: Any) -> Any:
    """A view that costs no reference counts, and so must not outlive `memory`."""
    return numba.carray(_pointer(memory, start), shape)


def places(record: type[Record]) -> Record:
    """A named tuple that holds each field's own index, so that a kernel finds it by name."""
    kind: Any = record
    return cast(Record, kind(*range(len(kind._fields))))
