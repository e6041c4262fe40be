"""summary.json and data.h5: what a run leaves for people and programs to read."""

import functools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from farm.basics.errors import InputError
from farm.basics.files import plain, replace_text
from farm.basics.hdf5 import DamagedFile, read_data
from farm.runs.results import Value
from farm.runs.tally import add_tally

FORMAT = 1
SUMMARY = "summary.json"
DATA = "data.h5"


def write_json(path: Path, content: Mapping[str, Any], version: int = FORMAT) -> None:
    replace_text(path, json.dumps({"format": version} | plain(content), indent=1) + "\n")


def read_json(path: Path, latest: int = FORMAT) -> dict[str, Any]:
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
        is_later = content["format"] > latest
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{path} is not a file that pesfarm wrote, or is damaged: {error}"
        ) from None
    if is_later:
        raise InputError(f"{path} was written by a later pesfarm (format {content['format']})")
    return content


def _upgrade(summary: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has gained these keys. What a run did not record of its system is None."""
    unknown = dict.fromkeys(("system", "multiplicity", "periodic", "molecules", "fitted_to"))
    split = dict.fromkeys(("compiled_seconds_here", "compiled_seconds_on_workers"), 0.0)
    summary["farm"] = split | {"checks": 0} | summary["farm"]
    return unknown | summary


class Stored:
    """A run folder, as it was when it was loaded."""

    def __init__(self, folder: Path) -> None:
        if not (folder / SUMMARY).is_file():
            raise InputError(f"{folder} is not a run folder: it has no {SUMMARY}")
        self.folder = folder
        self.summary = _upgrade(read_json(folder / SUMMARY))
        add_tally(self.summary, folder)
        self.status: str = self.summary["status"]
        self.warnings: list[str] = self.summary["warnings"]
        self.results = {name: Value(**fields) for name, fields in self.summary["results"].items()}

    @functools.cached_property
    def data(self) -> dict[str, Any]:
        """data.h5, as nested dictionaries of arrays."""
        try:
            return read_data(self.folder / DATA) if (self.folder / DATA).exists() else {}
        except DamagedFile as error:
            raise InputError(f"{error}. Run the job again in this folder to rebuild it") from None

    def __repr__(self) -> str:
        return f"<{self.status} {self.summary['driver']} run in {self.folder}>"


def load(folder: str | os.PathLike[str]) -> Stored:
    """A run's `status`, `results`, `warnings`, `summary` and `data`. Safe while it runs."""
    return Stored(Path(folder))
