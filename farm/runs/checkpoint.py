"""Checkpoints: a zip archive of `state.json`, and of `arrays.bin` into which that points."""

import functools
import gc
import io
import itertools
import json
import lzma
import struct
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from farm.basics.errors import InputError, RunError
from farm.basics.files import replacing
from farm.runs.checkpoint_upgrade import upgrade
from farm.runs.encoding import Blob, decode, encode, name_of

FORMAT = 2

_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error),
    *(EOFError, KeyError, OSError, OverflowError, RuntimeError, ValueError),
)


class DamagedError(Exception):
    """The file was read whole, and is not a checkpoint."""


def save(path: Path, state: Any) -> None:
    blob = Blob()
    collects = gc.isenabled()
    gc.disable()  # searching the many new lists for cycles would double the time
    try:
        text = json.dumps({"format": FORMAT, "state": encode(state, blob)}, allow_nan=False)
    finally:
        if collects:
            gc.enable()
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("state.json", text)
        with archive.open("arrays.bin", "w", force_zip64=True) as file:
            file.writelines(blob.parts)


def load(path: Path) -> Any:
    """Named tuples come back with their fields, but not their classes; see `revive`."""
    try:
        content = path.read_bytes()  # apart from parsing, which takes a read error for damage
    except FileNotFoundError:
        raise
    except OSError as error:
        raise RunError(
            f"cannot read {path}: {error.strerror or error}. Nothing was changed; run the same "
            "command again once the file can be read"
        ) from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            stored = json.loads(archive.read("state.json"))
            blob = archive.read("arrays.bin")
    except _SIGNS_OF_DAMAGE as error:
        raise DamagedError(str(error)) from None
    if stored["format"] > FORMAT:
        raise InputError(f"{path} was written by a later pesfarm (format {stored['format']})")
    if stored["format"] < FORMAT:
        return upgrade(stored["state"], blob)
    return decode(stored["state"], blob)


def set_aside(path: Path) -> Path:
    """Give a checkpoint that is of no use a name of its own. None is ever deleted."""
    stamp = time.strftime("%Y%m%dT%H%M%S")
    names = (path.with_stem(f"{path.stem}-set-aside-{stamp}-{n}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def _named_tuples(base: type = tuple) -> Iterator[type]:
    for kind in list[Any](type.__subclasses__(base)):
        if hasattr(kind, "_fields") and not hasattr(kind, "_stands_for"):
            yield kind
        yield from _named_tuples(kind)


def revive(fresh: Any, stored: Any) -> Any:
    """A stored state, with its named tuples in their classes again.

    A class is that of the same place in the fresh state, or else one of the stored name that is
    loaded already: nothing is imported. A named tuple that has gained a field since it was stored
    takes that from the fresh state, or from its defaults. A dictionary has just its stored keys.
    """

    @functools.cache
    def class_of(stand_in: Any) -> Any:
        module, _, name = stand_in._stands_for.partition(":")
        fields = set(stand_in._fields)
        fitting = [
            kind
            for kind in cast(Iterator[Any], _named_tuples())
            if kind.__qualname__ == name
            and fields <= set(kind._fields) <= fields | kind._field_defaults.keys()
        ]
        # Its module may have moved, and a class that was defined twice is in use as the later.
        return max(fitting[::-1], key=lambda kind: kind.__module__ == module, default=stand_in)

    def record(fresh: Any, stored: Any) -> Any:
        fields = stored if isinstance(stored, dict) else stored._asdict()
        name = name_of(type(stored)).partition(":")[2]
        is_same = hasattr(fresh, "_fields") and (
            name == type(fresh).__qualname__ or fields.keys() <= set(fresh._fields)
        )
        kind = type(fresh) if is_same else type(stored)
        if hasattr(stored, "_stands_for") and name != kind.__qualname__:
            found = class_of(cast(Any, type(stored)))
            kind = kind if found is type(stored) else found
        usual = fresh._asdict() if kind is type(fresh) else kind._field_defaults
        values = usual | {key: visit(usual.get(key), item) for key, item in fields.items()}
        return kind._make(values[key] for key in kind._fields)

    def visit(fresh: Any, stored: Any) -> Any:
        if hasattr(stored, "_fields"):
            return record(fresh, stored)
        if isinstance(stored, dict):
            # A user's named tuple may be stored as a dictionary, which only its place tells.
            if hasattr(fresh, "_fields") and stored.keys() <= set(fresh._fields):
                return record(fresh, stored)
            usual = fresh if isinstance(fresh, dict) else {}
            table = usual.copy()  # of the same class, such as a Counter
            table.clear()
            for key, item in stored.items():
                table[visit(None, key)] = visit(usual.get(key), item)
            return table
        if isinstance(stored, list | tuple):
            # What a list has gained is taken to be like its last fresh entry.
            like = (fresh if isinstance(fresh, list | tuple) else None) or [None]
            return type(stored)(
                visit(like[min(at, len(like) - 1)], item) for at, item in enumerate(stored)
            )
        return stored

    return visit(fresh, stored)
