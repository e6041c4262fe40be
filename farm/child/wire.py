"""Messages between a worker and its engine process.

They hold built-in types only, so the two sides may differ in Python and NumPy.
"""

from __future__ import annotations

import pickle
import struct
from typing import Any, BinaryIO

READY, RESULT, FAILED, UNFINISHED, CANNOT_START, BAD_JOB = range(6)

_LENGTH = struct.Struct("<Q")


def pack(message: Any) -> bytes:
    body = pickle.dumps(message, protocol=4)
    return _LENGTH.pack(len(body)) + body


def read(stream: BinaryIO) -> Any:
    """Wait for one message. None means that the other side has gone."""
    header = stream.read(_LENGTH.size)
    if len(header) < _LENGTH.size:
        return None
    return pickle.loads(stream.read(_LENGTH.unpack(header)[0]))


def take(buffer: bytearray) -> list[Any]:
    """Remove the complete messages from a buffer."""
    messages = []
    start = 0
    while len(buffer) - start >= _LENGTH.size:
        end = start + _LENGTH.size + _LENGTH.unpack_from(buffer, start)[0]
        if end > len(buffer):
            break
        messages.append(pickle.loads(buffer[start + _LENGTH.size : end]))
        start = end
    del buffer[:start]
    return messages
