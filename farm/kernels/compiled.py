"""Compiling functions with Numba."""

import dis
import functools
import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher

from farm.kernels.machine_code import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """Other kernels call its twin, which has no entry for Python, and so compiles much sooner."""

    twin: Any

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self.twin)

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, so that another process finds the machine code that is kept for it."""
        return pkgutil.resolve_name, (f"{self.py_func.__module__}:{self.py_func.__qualname__}",)


class _Twin(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile it once more for each constant that it is called with."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


def _jit(function: Function, **options: Any) -> Function:
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = _Kernel(function, targetoptions=options)
    compiled.twin = _Twin(function, targetoptions=options | {"no_cpython_wrapper": True})
    for version in compiled, compiled.twin:
        version._cache = KernelCache(function, version.targetoptions)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function over arrays on its first call. It runs without the GIL."""
    return _jit(function)


def inlined_kernel(function: Function) -> Function:
    """A kernel that is written out in its callers. That saves seconds if it calls large ones.

    Otherwise all that it calls would be optimised and turned into machine code once more for it.
    """
    return _jit(function, inline="always")


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they use the processor's vector units.

    It may not use `**`. Numba compiles that once for all kernels, with the freedom of whichever
    comes first, so the last digits of every kernel would depend on the order of compilation.
    """
    if any(instruction.argrepr in ("**", "**=") for instruction in dis.get_instructions(function)):
        raise TypeError(f"{function.__name__}: write a power as a product in a vector kernel")
    return _jit(function, fastmath={"reassoc", "contract", "nsz"})


@functools.cache
def c_function(function: Callable[..., float], signature: Any) -> Any:
    """Compile a function that can be called by its `address`."""
    options = {"error_model": "numpy"}
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
    compiled._cache = KernelCache(function, options)
    compiled.compile()
    return compiled
