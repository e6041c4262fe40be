"""Digests of files. Engine processes use this too, so it needs only Python 3.8."""

from __future__ import annotations

import hashlib
import os
from typing import Any

_digests: dict[str, tuple[tuple[int, int, int], str]] = {}


def file_digest(path: str) -> str | None:
    """The digest of a file's present content, or None if it cannot be read."""
    try:
        status = os.stat(path)
        stamp = (status.st_mtime_ns, status.st_ctime_ns, status.st_size)
        if path not in _digests or _digests[path][0] != stamp:
            digest = hashlib.sha256()
            with open(path, "rb") as file:
                for block in iter(lambda: file.read(2**20), b""):
                    digest.update(block)
            _digests[path] = stamp, digest.hexdigest()[:32]
    except OSError:
        return None
    return _digests[path][1]


def short_digest(*arrays: Any) -> str:
    """Six characters for the name of a stage, which tell one content of its input from another."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:6]
