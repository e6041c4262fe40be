"""Keeping compiled kernels between runs, in the user's own folder.

Numba compiles what a kernel calls, and the constants that it reads, into the kernel's machine code,
but it notices changes to the kernel's own file only. Here each kernel has a file that is named
after all of those, so old machine code is never used again. The file only saves time: if it is
damaged, out of reach, or open to other users, the kernel is compiled as if there were none.
"""

import contextlib
import enum
import functools
import hashlib
import inspect
import os
import pickle
import stat
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from farm.basics.files import replacing

_CHECKSUM_BYTES = 32


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _ingredients(value: Any, names: set[str], seen: set[object]) -> Iterator[object]:
    """All that a value puts into machine code. `names` are those that the code using it spells."""

    def each(*values: Any) -> Iterator[object]:
        for value in values:
            yield from _ingredients(value, names, seen)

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
def _toolchain(codegen: Any) -> tuple[object, ...]:
    """With the processor, since unlike nodes may share one home folder."""
    return codegen.magic_tuple(), sys.version, numba.__version__, np.__version__


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """None unless the file is whole and ours alone, since what it holds will be executed."""
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return None
        checksum = file.read(_CHECKSUM_BYTES)
        content = file.read()
    return content if checksum == _checksum(path, content) else None


def _write(path: Path, content: bytes) -> None:
    folder = path.parent
    folder.parent.mkdir(0o700, parents=True, exist_ok=True)
    folder.mkdir(0o700, exist_ok=True)
    folder.chmod(0o700)
    with replacing(path) as temporary:
        temporary.touch(0o600, exist_ok=False)
        temporary.write_bytes(_checksum(path, content) + content)


class KernelCache(NullCache):  # type: ignore[misc]
    """What Numba asks for a kernel's machine code, and hands newly compiled code to."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with contextlib.suppress(OSError):
            if content := _read(self._path(sig, target_context.codegen())):
                return CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # it holds addresses that are this process's own
            return
        with contextlib.suppress(OSError, pickle.PicklingError):
            _write(self._path(sig, cres.codegen), serialize.dumps(cres._reduce()))

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        arguments = tuple(getattr(signature, "args", signature))
        everything = _toolchain(codegen), self._options, function.__module__, function, arguments
        digest = hashlib.sha256(repr([*_ingredients(everything, set(), set())]).encode())
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return Path(numba.config.CACHE_DIR or home, "pesfarm", f"{digest.hexdigest()[:24]}.kernel")
