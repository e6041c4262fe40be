"""A run's state as JSON, with the bytes of its arrays apart."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "Philox", "SFC64", "MT19937")
}
_MANY = 32  # entries of a list, from which like ones are stored by their columns
_LARGE = 4096  # bytes
_NUMBERS = "fiubc"  # the kinds of array that can be stored


class Blob:
    """The bytes of arrays, one after the other. They are not copied, so write them out at once."""

    def __init__(self) -> None:
        self.parts: list[memoryview] = []
        self._size = 0

    def add(self, array: np.ndarray) -> int:
        """Returns where it starts."""
        self.parts.append(array.ravel().view(np.uint8).data)
        self._size += array.nbytes
        return self._size - array.nbytes


def name_of(kind: type) -> str:
    return getattr(kind, "_stands_for", None) or f"{kind.__module__}:{kind.__qualname__}"


@functools.cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    """A named tuple that serves until `revive` finds the class, and for good if it cannot."""
    plain = collections.namedtuple("Record", fields, rename=True)  # type: ignore[misc]
    return type("Record", (plain,), {"_stands_for": name, "__slots__": ()})


def _state_of(generator: np.random.Generator) -> tuple[Any, Any]:
    """Also the seeds from which it spawns others."""
    bits = generator.bit_generator
    if type(bits).__name__ not in _BIT_GENERATORS:
        raise TypeError(f"a checkpoint cannot hold a {type(bits).__name__}")
    return bits.state, getattr(bits.seed_seq, "state", None)


def _generator(state: Any, seeds: Any) -> np.random.Generator:
    bits = _BIT_GENERATORS[state["bit_generator"]](np.random.SeedSequence(**seeds or {}))
    bits.state = state
    return np.random.Generator(bits)


def _stacked(arrays: Sequence[np.ndarray], blob: Blob) -> Any:
    """As one array. The bytes of large ones just follow each other, which spares a copy."""
    first = arrays[0]
    if first.nbytes < _LARGE or first.dtype.kind not in _NUMBERS:
        return encode(np.array(arrays), blob)
    starts = [*map(blob.add, arrays)]
    return {"array": [first.dtype.str, (len(arrays), *first.shape), starts[0]]}


def _by_columns(items: Sequence[Any], blob: Blob) -> Any:
    """Thousands of like states are stored far sooner field by field. None if they are not alike."""
    first = items[0]
    if len(set(map(type, items))) > 1:
        return None
    table: dict[str, Any]
    if type(first) in (int, str, bool):
        return list(items)
    if isinstance(first, np.ndarray) and len({(one.shape, one.dtype) for one in items}) == 1:
        return {"columns": [_stacked(items, blob)], "of": "arrays"}
    if isinstance(first, np.random.Generator):
        table = {"of": "generators"}
        items = [*map(_state_of, items)]
    elif isinstance(first, dict) and first and len(set(map(tuple, items))) == 1:
        table = {"of": "tables", "keys": encode(tuple(first), blob)}
        items = [one.values() for one in items]
    elif not (isinstance(first, list | tuple) and first and len(set(map(len, items))) == 1):
        return None
    elif hasattr(first, "_fields"):
        table = {"of": "records", "keys": encode(first._fields, blob), "type": name_of(type(first))}
    elif len(first) < _MANY:
        table = {"of": "lists" if isinstance(first, list) else "tuples"}
    else:
        return None
    return {"columns": [encode(list(column), blob) for column in zip(*items, strict=True)]} | table


def _from_columns(kind: str, columns: list[Any], table: dict[str, Any], blob: bytes) -> list[Any]:
    if kind == "arrays":
        return [np.array(row) for row in columns[0]]
    rows = zip(*columns, strict=True)
    keys = decode(table.get("keys"), blob)
    match kind:
        case "generators":
            return [_generator(*row) for row in rows]
        case "tables":
            return [dict(zip(keys, row, strict=True)) for row in rows]
        case "records":
            return [*map(_stand_in(table["type"], keys)._make, rows)]
    return [*map(list if kind == "lists" else tuple, rows)]


def encode(value: Any, blob: Blob) -> Any:
    """JSON in which every object's first key says what it holds."""
    if isinstance(value, np.ndarray) and value.dtype.kind in _NUMBERS:
        return {"array": [value.dtype.str, value.shape, blob.add(value)]}
    if isinstance(value, np.random.Generator):
        bits, seeds = _state_of(value)
        return {"generator": encode(bits, blob), "seeds": encode(seeds, blob)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        fields = [[key, encode(item, blob)] for key, item in value._asdict().items()]
        return {"table": fields, "type": name_of(type(value))}
    if isinstance(value, dict):
        return {"table": [[encode(k, blob), encode(v, blob)] for k, v in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [encode(item, blob) for item in value]}
    if isinstance(value, list) and len(value) >= _MANY and (table := _by_columns(value, blob)):
        return table
    if isinstance(value, list | range):
        return [encode(item, blob) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def decode(value: Any, blob: bytes) -> Any:
    match value:
        case list():
            return [decode(item, blob) for item in value]
        case {"array": [kind, shape, start]}:
            return np.frombuffer(blob, kind, math.prod(shape), start).reshape(shape).copy()
        case {"generator": encoded}:
            return _generator(decode(encoded, blob), decode(value.get("seeds"), blob))
        case {"columns": columns, "of": kind}:
            return _from_columns(kind, [decode(column, blob) for column in columns], value, blob)
        case {"table": pairs, "type": name}:
            fields = tuple(key for key, _ in pairs)
            return _stand_in(name, fields)(*(decode(item, blob) for _, item in pairs))
        case {"table": pairs}:
            return {decode(key, blob): decode(item, blob) for key, item in pairs}
        case {"tuple": items}:
            return tuple(decode(items, blob))
        case {"float": text}:
            return float(text)
    return value
