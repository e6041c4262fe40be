"""The format of a cache log. docs/formats.md describes it."""

import hashlib
import json
import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from farm.basics.errors import InputError

FORMAT = 1
HEADER = b"pesfarm cache %d\n" % FORMAT
CONTEXT = b"C"
RESULT = b"R"

_MAGIC = b"\xf7PFR"
_FRAME = struct.Struct("<4sII")  # the magic, then the body's length and CRC-32
_RESULT = struct.Struct("<c16s16sddII")  # kind, key, context, energy, seconds, and two lengths
_BLOCK = 2**20


class Record(NamedTuple):
    key: bytes
    context: bytes
    energy: float
    seconds: float
    positions: bytes
    gradient: bytes | None
    details: dict[str, Any] | None


class Calculation(NamedTuple):
    """All that determines a result, apart from the positions."""

    digest: bytes
    text: bytes  # JSON

    @classmethod
    def of(cls, description: dict[str, Any]) -> "Calculation":
        text = json.dumps(description, sort_keys=True).encode()
        return cls(hashlib.blake2b(text, digest_size=16).digest(), text)

    def key(self, positions: bytes) -> bytes:
        return hashlib.blake2b(self.digest + positions, digest_size=16).digest()


def framed(body: bytes) -> bytes:
    return _FRAME.pack(_MAGIC, len(body), zlib.crc32(body)) + body


def key_of(body: bytes) -> bytes:
    return body[1:17]


def encode_context(context: Calculation) -> bytes:
    return CONTEXT + context.digest + context.text


def decode_context(body: bytes) -> Calculation:
    return Calculation(key_of(body), body[17:])


def encode(record: Record) -> bytes:
    key, context, energy, seconds, positions, gradient, details = record
    gradient = gradient or b""
    head = _RESULT.pack(RESULT, key, context, energy, seconds, len(positions), len(gradient))
    return head + positions + gradient + (json.dumps(details).encode() if details else b"")


def decode(body: bytes) -> Record:
    _, key, context, energy, seconds, positions_size, gradient_size = _RESULT.unpack_from(body)
    middle = _RESULT.size + positions_size
    end = middle + gradient_size
    positions = body[_RESULT.size : middle]
    gradient = body[middle:end] or None
    details = json.loads(body[end:]) if len(body) > end else None
    return Record(key, context, energy, seconds, positions, gradient, details)


def open_log(path: Path) -> BinaryIO:
    file = path.open("rb")
    try:
        version = re.match(rb"pesfarm cache (\d+)\n", file.read(32))
    except OSError:
        file.close()
        raise
    if version and int(version[1]) > FORMAT:
        file.close()
        raise InputError(f"{path} was written by a later pesfarm (cache format {int(version[1])})")
    return file


def read_at(file: BinaryIO, offset: int) -> bytes | None:
    """The body of the record at an offset, or None if it is damaged or incomplete."""
    descriptor = file.fileno()
    data = os.pread(descriptor, 1024, offset)
    if len(data) < _FRAME.size:
        return None
    magic, length, checksum = _FRAME.unpack_from(data)
    if magic != _MAGIC or not length:
        return None
    body = data[_FRAME.size : _FRAME.size + length]
    if len(body) < length <= os.fstat(descriptor).st_size:
        body = os.pread(descriptor, length, offset + _FRAME.size)
    return body if len(body) == length and zlib.crc32(body) == checksum else None


def scan(file: BinaryIO, offset: int = len(HEADER)) -> Iterator[tuple[int, int, bytes]]:
    """The start, end and body of each sound record from an offset on, skipping any damage."""
    while True:
        if (body := read_at(file, offset)) is not None:
            end = offset + _FRAME.size + len(body)
            yield offset, end, body
            offset = end
            continue
        block = os.pread(file.fileno(), _BLOCK, offset)
        if len(block) <= _FRAME.size:
            return
        if read_at(file, offset) is None:  # or its writer has just completed it
            found = block.find(_MAGIC, 1)
            if found < 0 and len(block) < _BLOCK:
                return
            offset += found if found > 0 else len(block) - len(_MAGIC)


def is_cut_short(file: BinaryIO, offset: int) -> bool:
    """Whether the file ends inside a record that starts at this offset."""
    frame = os.pread(file.fileno(), _FRAME.size, offset)
    if len(frame) < _FRAME.size:
        return True
    magic, length, _ = _FRAME.unpack(frame)
    return bool(magic == _MAGIC and offset + len(frame) + length > os.fstat(file.fileno()).st_size)
