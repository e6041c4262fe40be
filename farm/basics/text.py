"""The one place where users' files become text."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import charset_normalizer

from farm.basics.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def uncompressed_suffix(path: Path) -> str:
    """In lower case: .xyz for a.XYZ.gz."""
    return (path.with_suffix("") if path.suffix.lower() in _OPENERS else path).suffix.lower()


def read_text(path: Path, megabytes: int) -> str:
    """A file of at most so many megabytes, which may be compressed, with plain line ends."""
    try:
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            data: bytes = file.read(megabytes * 2**20 + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}") from error
    if len(data) > megabytes * 2**20:
        raise InputError(f"{path} is over the limit of {megabytes} MB")
    text = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0).best()
    if text is None or "\0" in str(text):
        raise InputError(f"{path} is not a text file")
    return str(text).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
