"""Compiled kernels, and the calling convention of compiled engines."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from farm.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

_POINTER = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.float64(_POINTER, numba.int64, numba.int64, _POINTER, _POINTER, numba.int64)


@functools.cache
def _text_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@functools.cache
def _processor() -> str:
    return f"{binding.get_host_cpu_name()} {numba.core.codegen.get_host_cpu_features()}"


def _compile(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Compile with a cache in the user's own folder, so that a read-only install works.

    Numba notices changes to a kernel's own file only. The cache folder is therefore named after
    that file and the files of all kernels that it imports, and old machine code is never reused.
    The name covers the processor too, since unlike nodes could mix up their entries in one folder.
    """
    files = {__file__, function.__code__.co_filename}
    for value in function.__globals__.values():
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            files |= getattr(value, "source_files", set())
    name = "".join([_processor(), *sorted(map(_text_digest, files))])
    digest = hashlib.sha256(name.encode()).hexdigest()
    chosen = numba.config.CACHE_DIR
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    numba.config.CACHE_DIR = os.path.join(chosen or home, "pesfarm", digest[:16])
    try:
        compiled = decorator(cache=True, error_model="numpy")(function)
    except RuntimeError:  # no folder can be written to
        compiled = decorator(error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = chosen
    compiled.source_files = files
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function over arrays on its first call. It runs without the GIL."""
    return cast(Function, _compile(functools.partial(numba.njit, nogil=True), function))


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they use the processor's vector units."""
    jit = functools.partial(numba.njit, nogil=True, fastmath={"reassoc", "contract", "nsz"})
    return cast(Function, _compile(jit, function))


@functools.cache
def _exported(function: Callable[..., float]) -> Any:
    return _compile(functools.partial(numba.cfunc, _SIGNATURE), function)


class Potential(NamedTuple):
    """A compiled engine, in a form that kernels take as an argument.

    `address` is that of the C function `double f(double *positions, long atoms, long dimensions,
    double *parameters, double *gradient, long wants_gradient)`. It may always write the gradient.
    """

    address: int
    parameters: Floats

    @classmethod
    def of(cls, function: Callable[..., float], parameters: ArrayLike) -> "Potential":
        return cls(_exported(function).address, np.array(parameters, dtype=float))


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
    """`scratch` has the shape of a gradient."""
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
    for i in range(len(positions)):
        energies[i] = gradient_at(potential, positions[i], gradients[i])


def predict(potential: Potential, positions: Floats) -> tuple[Floats, Floats]:
    """The energies and gradients of a batch."""
    energies, gradients = np.empty(len(positions)), np.empty(positions.shape)
    evaluate_all(potential, np.ascontiguousarray(positions), energies, gradients)
    return energies, gradients
