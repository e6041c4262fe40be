"""Nested dictionaries of arrays as HDF5 files, such as data.h5 and surface.h5."""

import contextlib
import io
import re
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from farm.basics.errors import InputError
from farm.basics.files import replacing

FORMAT = 1
_MOST_COMPRESSION = 1100  # gzip cannot shrink anything by more
_HEAP_HEADER = 16  # bytes, of a heap and of each object in it


class DamagedFile(InputError):
    """HDF5 cannot make sense of a file."""


def write_data(path: Path, data: Mapping[str, Any], compress: bool = False) -> None:
    """Built in memory, since HDF5 copes badly with a full disk and with network locks."""
    import h5py

    def fill(group: Any, table: Mapping[str, Any]) -> None:
        for name, value in table.items():
            if isinstance(value, Mapping):
                fill(group.create_group(name, track_order=True), value)
            elif value is not None:
                array = np.asarray(value)
                is_text = array.dtype.kind == "U"
                array = array.astype(h5py.string_dtype()) if is_text else array
                is_packed = compress and array.size > 1000
                options = {"compression": "gzip", "shuffle": True} if is_packed else {}
                group.create_dataset(name, data=array, track_times=False, **options)

    image = io.BytesIO()
    with h5py.File(image, "w", track_order=True) as file:
        file.attrs["format"] = FORMAT
        fill(file, data)
    with replacing(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def _check_heaps(image: bytes) -> None:
    """HDF5 loops for ever on a heap of texts whose objects' sizes do not lead to its end."""
    for heap in re.finditer(rb"GCOL\x01\0\0\0", image):
        (length,) = struct.unpack_from("<Q", image, heap.start() + 8)
        at, end = heap.start() + _HEAP_HEADER, heap.start() + length
        while at + _HEAP_HEADER <= end:
            number, size = struct.unpack_from("<H6xQ", image, at)
            is_free_space = number == 0
            at += size if is_free_space else _HEAP_HEADER + 8 * -(-size // 8)
            if at > end or (is_free_space and at < end):
                raise ValueError("a heap's objects do not fill it")


def read_data(path: Path) -> dict[str, Any]:
    import h5py

    def content(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            return {name: content(child) for name, child in node.items()}
        if node.nbytes > _MOST_COMPRESSION * len(image):
            raise ValueError("an array is larger than the file could hold")
        return np.asarray(node.asstr()[()]).tolist() if node.dtype.kind == "O" else node[()]

    try:
        image = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        _check_heaps(image)
        # From memory, since HDF5 refuses a file that this process has open in another way.
        with h5py.File(io.BytesIO(image)) as file:
            version = file.attrs["format"]
            data = content(file) if version <= FORMAT else None
    except Exception as error:  # h5py raises errors of many kinds, by where the damage lies
        raise DamagedFile(f"{path} is damaged, or is not a file that pesfarm wrote") from error
    if data is None:
        raise InputError(f"{path} was written by a later pesfarm (format {version})")
    return dict(data)


def _checksum(content: Mapping[str, Any]) -> int:
    total = 0
    for name in sorted(content.keys() - {"crc32"}):
        value = content[name]
        total = zlib.crc32(
            value.encode() if isinstance(value, str) else np.asarray(value).tobytes(), total
        )
    return total


def write_checked(
    path: Path, kind: str, content: Mapping[str, Any], compress: bool = False
) -> None:
    """Write texts and arrays with a checksum, since kernels index them with no bounds checks."""
    content = {"kind": kind, **content}
    write_data(path, content | {"crc32": _checksum(content)}, compress)


def read_checked(path: Path, *kinds: str) -> dict[str, Any]:
    content = read_data(path)
    with contextlib.suppress(KeyError, AttributeError, ValueError):
        if content["kind"] in kinds and _checksum(content) == content["crc32"]:
            return content
    raise InputError(f"{path} is not a surface of this kind ({' or '.join(kinds)}), or is damaged")
