"""Loading a user's code, and noting every file that it reads.

What the code reads while it loads (itself, its own modules, data, shared libraries) goes into the
cache key. What it reads later is stored with each result, and compared when that is looked up.
"""

from __future__ import annotations

import ast
import contextlib
import hashlib
import importlib
import importlib.machinery
import importlib.util
import os
import sys
import sysconfig
import time
from typing import Any, Iterator

from farm.basics.digests import file_digest
from farm.child.calculator import Refusal


class UserCode:
    """The object that "file.py:name" or "module:name" refers to."""

    def __init__(self, reference: str, folder: str, files: list[str]) -> None:
        self._folder = folder
        self._read: dict[str, str | None] = {}
        self._written: set[str] = set()
        self._in_hook = False
        self._call_started = float("inf")
        pesfarm = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
        stdlib = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
        system = ["/proc", "/sys", "/dev", "/etc", "/lib", "/bin", "/usr/lib", "/usr/share"]
        self._not_inputs = tuple(p + os.sep for p in [os.getcwd(), pesfarm, *stdlib, *system])
        self._avoid_bytecode()
        sys.addaudithook(self._audit)
        module, self.target = self._load(reference)
        self.version = _library_versions(module, [p for p in self._read if p.endswith(".py")])
        for path in [*files, *filter(None, [getattr(module, "__file__", None)])]:
            self._read[path] = file_digest(path)
        loaded = sorted(self._inputs().items())
        # Base names tell files apart without tying the key to where they are.
        named = sorted(
            ("" if path == module.__file__ else os.path.basename(path), digest)
            for path, digest in loaded
        )
        self.content = hashlib.sha256(repr(named).encode()).hexdigest()[:32]
        self._loaded = dict(loaded)
        self.loaded_files = tuple((self._name(path), digest) for path, digest in loaded)

    def begin_call(self) -> None:
        self._call_started = time.time()

    def details(self) -> dict[str, Any] | None:
        """The files read since loading, by path from the job's folder where they lie in it."""
        if self._read == self._loaded:
            return None
        later = {
            self._name(path): digest
            for path, digest in self._inputs().items()
            if self._loaded.get(path) != digest
        }
        return {"files": later} if later else None

    def _name(self, path: str) -> str:
        inside = self._folder + os.sep
        return path[len(inside) :] if path.startswith(inside) else path

    def _inputs(self) -> dict[str, str]:
        return {p: digest for p, digest in self._read.items() if digest and p not in self._written}

    def _is_users(self, path: str) -> bool:
        parts = ("site-packages", "dist-packages", "__pycache__", ".dist-info", ".egg-info")
        return not path.startswith(self._not_inputs) and not any(p + os.sep in path for p in parts)

    def _avoid_bytecode(self) -> None:
        """Python trusts a .pyc file after an edit that keeps the size and the second."""
        loader: Any = importlib.machinery.SourceFileLoader
        cached = loader.get_code

        def get_code(source: Any, name: str) -> Any:
            if self._is_users(source.path):
                return source.source_to_code(source.get_data(source.path), source.path)
            return cached(source, name)

        loader.get_code = get_code

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in ("open", "ctypes.dlopen"):
            name = arguments[0]
        elif event == "import":
            name = arguments[1]  # given for extension modules
        else:
            return
        if self._in_hook or not isinstance(name, (str, bytes, os.PathLike)):
            return
        self._in_hook = True
        with contextlib.suppress(OSError, ValueError):
            path = os.path.abspath(os.fsdecode(name))
            if self._is_users(path):
                self._note(path, event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
        self._in_hook = False

    def _note(self, path: str, writing: bool) -> None:
        if writing:
            self._written.add(path)
        elif path not in self._written and os.path.isfile(path):
            # A time in the future comes from a file server's clock, and says nothing.
            is_new = self._call_started - 0.01 < os.path.getmtime(path) < time.time() + 0.01
            if path not in self._read and is_new:
                self._written.add(path)  # the output of a program that this call ran
            else:
                self._read[path] = file_digest(path)

    def _load(self, reference: str) -> tuple[Any, Any]:
        where, _, name = reference.rpartition(":")
        if where.endswith(".py"):
            path = os.path.normpath(os.path.join(self._folder, os.path.expanduser(where)))
            if not os.path.isfile(path):
                raise Refusal(f"there is no file {path}")
            sys.path.insert(0, os.path.dirname(path))
            spec = importlib.util.spec_from_file_location("pesfarm_user_code", path)
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            sys.path.append(self._folder)
            module = importlib.import_module(where)
        if not callable(getattr(module, name, None)):
            offered = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
            raise Refusal(f"{where} has no function or class '{name}'; it has {offered[:20]}")
        return module, getattr(module, name)


def _library_versions(module: Any, sources: list[str]) -> str:
    """Of the installed packages that the module belongs to, or that the user's sources import."""
    names = {module.__name__, *(name for path in sources for name in _imports(path))}
    for value in vars(module).values():
        names.add(getattr(value, "__name__" if type(value) is type(sys) else "__module__", ""))
    packages = {str(name).partition(".")[0] for name in names} - {"numpy", "scipy", "numba", "farm"}
    versions = []
    for name in sorted(packages):
        with contextlib.suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(name)
            if spec and spec.origin and "-packages" + os.sep in spec.origin:
                stated = getattr(sys.modules.get(name), "__version__", None)
                versions.append(f"{name} {stated or _installed(name, spec.origin)}")
    return ", ".join(versions)


def _imports(path: str) -> Iterator[str]:
    """Also those inside functions, which have not happened yet."""
    with contextlib.suppress(OSError, SyntaxError, ValueError), open(path, "rb") as file:
        for node in ast.walk(ast.parse(file.read())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module


def _installed(name: str, origin: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return str(file_digest(origin))
