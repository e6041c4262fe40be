"""Keeping compiled kernels between runs, in the user's own folder.

Numba compiles what a kernel calls, and the constants that it reads, into the kernel's machine code,
but it notices changes to the kernel's own file only. Here each kernel has a folder that is named
after all of those, so old machine code is never used again. The folder only saves time: if it is
full, damaged or out of reach, the kernel is compiled as if there were none.
"""

import contextlib
import enum
import functools
import hashlib
import inspect
import os
import shutil
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core.caching import FunctionCache, NullCache


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(own) for own in code.co_consts if isinstance(own, CodeType))
    return set(code.co_names).union(*inner)


def _ingredients(value: Any, names: set[str], seen: set[object]) -> Iterator[object]:
    """All that a value puts into machine code. `names` are those that the code using it spells."""

    def each(*values: Any) -> Iterator[object]:
        for own in values:
            yield from _ingredients(own, names, seen)

    if isinstance(value, numba.core.dispatcher.Dispatcher):
        yield from each(value.targetoptions, value.py_func)
    elif isinstance(value, numba.core.extending._Intrinsic):
        yield from each(value._defn)
    elif isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen and value.__module__.partition(".")[0] not in ("numba", "numpy"):
            seen.add(value)
            spelled = _names_in(value.__code__)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            used = {name: value.__globals__[name] for name in spelled & value.__globals__.keys()}
            yield from _ingredients(
                (value.__code__, value.__defaults__, cells, used), spelled, seen
            )
    elif isinstance(value, CodeType):
        yield from each(value.co_code, value.co_names, value.co_varnames, value.co_consts)
    elif isinstance(value, ModuleType):
        if (visit := (value, frozenset(names))) not in seen:
            seen.add(visit)
            spelled = names & vars(value).keys()
            is_library = value.__name__.partition(".")[0] in ("numba", "numpy", "llvmlite")
            yield value.__name__
            yield from () if is_library else each({name: vars(value)[name] for name in spelled})
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, dict):
        yield from each(*sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, list | tuple):
        yield len(value), getattr(value, "_fields", None)
        yield from each(*value)
    elif isinstance(value, enum.EnumMeta):
        yield list(value)
    elif inspect.isclass(value):
        yield value.__qualname__
        yield from each(getattr(value, "_fields", None), getattr(value, "_field_defaults", None))
    elif isinstance(value, numba.types.Type):  # of an argument
        yield str(value), getattr(value, "fields", None)
        yield from each(*value.types) if isinstance(value, numba.types.BaseTuple) else ()
    elif value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield value
    else:
        yield getattr(value, "__name__", type(value).__name__)


@functools.cache
def _toolchain() -> tuple[str, ...]:
    """With the processor, since unlike nodes may share one home folder."""
    features = numba.core.codegen.get_host_cpu_features()
    return binding.get_host_cpu_name(), features, numba.__version__, np.__version__


class KernelCache(NullCache):  # type: ignore[misc]
    """What Numba asks for a kernel's machine code, and hands newly compiled code to."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        folder = self._folder(sig)
        try:
            return self._open(folder).load_overload(sig, target_context)
        except OSError:
            return None
        except Exception:  # a damaged file can raise anything as it is unpickled
            shutil.rmtree(folder, ignore_errors=True)
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            self._open(self._folder(sig)).save_overload(sig, cres)

    def _folder(self, signature: Any) -> str:
        arguments = tuple(getattr(signature, "args", signature))
        everything = _toolchain(), self._options, self._function, arguments
        digest = hashlib.sha256(repr([*_ingredients(everything, set(), set())]).encode())
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return os.path.join(numba.config.CACHE_DIR or home, "pesfarm", digest.hexdigest()[:24])

    def _open(self, folder: str) -> Any:
        """Numba calls this under its compiler lock, so its setting can be changed for a moment."""
        os.makedirs(folder, exist_ok=True)
        chosen, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            cache = FunctionCache(self._function)
        except RuntimeError as error:  # no folder can be written to
            raise OSError(str(error)) from None
        finally:
            numba.config.CACHE_DIR = chosen
        # Numba falls back on folders whose names know nothing of what the kernel calls.
        return cache if cache.cache_path.startswith(folder) else NullCache()
