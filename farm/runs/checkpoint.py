"""Checkpoints: a zip archive of `state.json`, and of `arrays.bin` into which that points."""

import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from farm.errors import InputError
from farm.files import replacing

FORMAT = 1


class DamagedError(Exception):
    pass


def _encode(value: Any, blob: bytearray) -> Any:
    """JSON in which every object has one key, which says what it holds."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiubc":
        start = len(blob)
        blob += value.tobytes()
        return {"array": [value.dtype.str, value.shape, start]}
    if isinstance(value, np.random.Generator):
        return {"generator": _encode(value.bit_generator.state, blob)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {"table": [[_encode(k, blob), _encode(v, blob)] for k, v in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, blob) for item in value]}
    if isinstance(value, list):
        return [_encode(item, blob) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _decode(value: Any, blob: bytes) -> Any:
    match value:
        case list():
            return [_decode(item, blob) for item in value]
        case {"array": [kind, shape, start]}:
            return np.frombuffer(blob, kind, math.prod(shape), start).reshape(shape).copy()
        case {"generator": encoded}:
            state = _decode(encoded, blob)
            kinds = (np.random.PCG64, np.random.Philox, np.random.SFC64, np.random.MT19937)
            bits = {kind.__name__: kind for kind in kinds}[state["bit_generator"]]()
            bits.state = state
            return np.random.Generator(bits)
        case {"table": pairs}:
            return {_decode(key, blob): _decode(item, blob) for key, item in pairs}
        case {"tuple": items}:
            return tuple(_decode(items, blob))
        case {"float": text}:
            return float(text)
    return value


def save(path: Path, state: Any) -> None:
    blob = bytearray()
    text = json.dumps({"format": FORMAT, "state": _encode(state, blob)}, allow_nan=False)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("state.json", text)
        archive.writestr("arrays.bin", blob)


def load(path: Path) -> Any:
    """Named tuples come back as dictionaries; see `revive`."""
    try:
        with zipfile.ZipFile(path) as archive:
            stored, blob = json.loads(archive.read("state.json")), archive.read("arrays.bin")
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, ValueError) as error:
        raise DamagedError(str(error)) from None
    except OSError as error:
        if error.filename:  # it cannot be opened, which says nothing of its content
            raise
        raise DamagedError(str(error)) from None
    if stored["format"] > FORMAT:
        raise InputError(f"{path} was written by a later pesfarm (format {stored['format']})")
    return _decode(stored["state"], blob)


def revive(fresh: Any, stored: Any) -> Any:
    """A stored state with the types of a fresh one, which also supplies any field that it lacks."""
    if hasattr(fresh, "_asdict") and isinstance(stored, dict):
        merged = revive(fresh._asdict(), stored)
        return type(fresh)(*(merged[name] for name in fresh._fields))
    if isinstance(fresh, dict) and isinstance(stored, dict):
        return fresh | {key: revive(fresh.get(key), item) for key, item in stored.items()}
    if isinstance(fresh, list | tuple) and isinstance(stored, list | tuple):
        revived = [revive(a, b) for a, b in zip(fresh, stored, strict=False)]
        return type(stored)([*revived, *stored[len(fresh) :]])
    return stored
