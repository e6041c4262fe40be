"""summary.json and data.h5: what a run leaves for people and programs to read."""

import functools
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from farm.driver import Value
from farm.errors import InputError
from farm.files import replace_text, replacing

FORMAT = 1
SUMMARY, DATA = "summary.json", "data.h5"


def plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, and numbers that are not finite become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    replace_text(path, json.dumps({"format": FORMAT} | plain(content), indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
        is_later = content["format"] > FORMAT
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{path} is not a file that pesfarm wrote, or is damaged: {error}"
        ) from None
    if is_later:
        raise InputError(f"{path} was written by a later pesfarm (format {content['format']})")
    return content


def write_data(path: Path, data: Mapping[str, Any]) -> None:
    """Built in memory, since HDF5 copes badly with a full disk and with network locks."""
    import io

    import h5py

    def fill(group: Any, table: Mapping[str, Any]) -> None:
        for name, value in table.items():
            if isinstance(value, Mapping):
                fill(group.create_group(name, track_order=True), value)
            elif value is not None:
                array = np.asarray(value)
                is_text = array.dtype.kind == "U"
                group[name] = array.astype(h5py.string_dtype()) if is_text else array

    image = io.BytesIO()
    with h5py.File(image, "w", track_order=True) as file:
        file.attrs["format"] = FORMAT
        fill(file, data)
    with replacing(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def read_data(path: Path) -> dict[str, Any]:
    import h5py

    def content(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            return {name: content(child) for name, child in node.items()}
        return np.asarray(node.asstr()[()]).tolist() if node.dtype.kind == "O" else node[()]

    try:
        with h5py.File(path, locking=False) as file:
            version = file.attrs["format"]
            data = content(file) if version <= FORMAT else None
    except (OSError, KeyError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if data is None:
        raise InputError(f"{path} was written by a later pesfarm (format {version})")
    return dict(data)


class Stored:
    """A run folder, as it was when it was loaded."""

    def __init__(self, folder: Path) -> None:
        if not (folder / SUMMARY).is_file():
            raise InputError(f"{folder} is not a run folder: it has no {SUMMARY}")
        self.folder = folder
        self.summary = read_json(folder / SUMMARY)
        self.status: str = self.summary["status"]
        self.warnings: list[str] = self.summary["warnings"]
        self.results = {name: Value(**fields) for name, fields in self.summary["results"].items()}

    @functools.cached_property
    def data(self) -> dict[str, Any]:
        """data.h5, as nested dictionaries of arrays."""
        return read_data(self.folder / DATA) if (self.folder / DATA).exists() else {}

    def __repr__(self) -> str:
        return f"<{self.status} {self.summary['driver']} run in {self.folder}>"


def load(folder: str | os.PathLike[str]) -> Stored:
    """A run's `status`, `results`, `warnings`, `summary` and `data`. Safe while it runs."""
    return Stored(Path(folder))
