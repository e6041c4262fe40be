"""Whole caches: listing, checking, merging and exporting."""

import functools
import itertools
import json
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.files import replacing
from farm.cache import records
from farm.cache.logs import logs_in, unreadable
from farm.cache.records import Calculation, Record
from farm.cache.store import Cache
from farm.chemistry.formats.extxyz import extxyz_frame, header
from farm.chemistry.molecule import Molecule
from farm.engines import revisions

Description = revisions.Description
Arrays = tuple[Floats, Floats, Floats]  # positions, energies, and gradients or NaN

_ENGINE = "engine", "options", "version", "content"  # the part of a description
# Stands in for a context whose own record is damaged. Its results still answer requests.
_UNKNOWN = b"{}"
UNSOUND = "is from an earlier pesfarm, which may have computed it wrongly"


def locate(path: Path) -> Path:
    """A cache folder, or the one inside a run folder."""
    for folder in (path, path / "cache"):
        if logs_in(folder):
            return folder
    raise InputError(f"{path} is not a cache, nor a run folder with one: it holds no results")


def _readable_logs(folder: Path) -> Iterator[tuple[Path, BinaryIO]]:
    for path in logs_in(folder):
        try:
            file = records.open_log(path)
        except OSError as error:
            logging.getLogger("pesfarm").warning("%s", unreadable(path, error))
            continue
        with file:
            yield path, file


def contents(folder: Path) -> Iterator[tuple[Calculation, Record]]:
    """Every sound result, oldest first."""
    contexts: dict[bytes, Calculation] = {}
    for _, file in _readable_logs(folder):
        for _, _, body in records.scan(file):
            if body.startswith(records.CONTEXT):
                contexts[records.key_of(body)] = records.decode_context(body)
            elif body.startswith(records.RESULT):
                record = records.decode(body)
                yield contexts.get(record.context) or Calculation(record.context, _UNKNOWN), record


@dataclass(eq=False)
class Group:
    """The results for one molecule and engine, and one version of each file that it read."""

    number: int  # from 1, in the order in which they first appear
    description: dict[str, Any]
    is_sound: bool  # or else an earlier pesfarm may have computed them wrongly
    files: dict[str, str] = field(default_factory=dict)  # their digests
    results: int = 0
    gradients: int = 0
    seconds: float = 0.0


def _in_groups(folder: Path) -> Iterator[tuple[Group, Record]]:
    """Sound results share a group whatever their revision. Trials of a spin state are in none."""

    @functools.cache
    def read(text: bytes) -> tuple[dict[str, Any], bool, str]:
        description = json.loads(text)
        is_sound = revisions.is_sound(description)
        description.pop("revision", None)
        return description, is_sound, json.dumps([description, is_sound])

    found: dict[str | bytes, list[Group]] = {}
    numbers = itertools.count(1)
    for context, record in contents(folder):
        description, is_sound, name = read(context.text)
        if description.get("is_trial"):
            continue
        files = (record.details or {}).get("files", {})
        versions = found.setdefault(name if description else context.digest, [])
        for group in versions:
            if all(group.files.get(name, digest) == digest for name, digest in files.items()):
                break
        else:
            versions.append(group := Group(next(numbers), description, is_sound))
        group.files |= files
        group.results += 1
        group.gradients += record.gradient is not None
        group.seconds += record.seconds
        yield group, record


def groups(folder: Path) -> list[Group]:
    return [*dict.fromkeys(group for group, _ in _in_groups(folder))]


@dataclass
class Soundness:
    results: int = 0
    damaged: dict[str, int] = field(default_factory=dict)  # bytes, by log
    unfinished: int = 0  # logs that end inside a record, as after a kill


def verify(folder: Path) -> Soundness:
    found = Soundness()
    for path, file in _readable_logs(folder):
        expected = len(records.HEADER)
        skipped = 0
        for start, end, body in records.scan(file):
            skipped += start - expected
            expected = end
            found.results += body.startswith(records.RESULT)
        tail = os.fstat(file.fileno()).st_size - expected
        if tail > 0 and records.is_cut_short(file, expected):
            found.unfinished += 1
        elif tail > 0:
            skipped += tail
        if skipped:
            found.damaged[path.name] = skipped
    return found


def merge(target: Path, sources: list[Path]) -> int:
    """Copy what the target lacks into one new log. The sources stay as they are."""
    added = 0
    with Cache(target) as cache:
        for source in sources:
            for context, record in contents(source):
                if not any(_covers(known, record) for known in cache.candidates(record.key)):
                    cache.put(context, record)
                    added += 1
    return added


def _covers(known: Record, new: Record) -> bool:
    same_files = (known.details or {}).get("files") == (new.details or {}).get("files")
    return same_files and (known.gradient is not None or new.gradient is None)


def export(folder: Path, target: Path, group: int | None) -> int:
    """Write one group's results as extended XYZ. Groups count from 1."""
    known = groups(folder)
    number = 1 if group is None else group
    if not 1 <= number <= len(known) or (group is None and len(known) > 1):
        raise InputError(
            f"{folder} holds {len(known)} groups of results, by engine and molecule; choose one "
            "with --group, from those that `pesfarm cache stats` lists"
        )
    wanted = known[number - 1].description
    if not wanted:
        raise InputError("the record that names this group's molecule is damaged")
    if not known[number - 1].is_sound:
        raise InputError(f"group {number} {UNSOUND}, and is not exported")
    written = 0
    symbols = wanted["symbols"]
    shape = (-1, wanted["dimensions"])
    state = header(Molecule(**{key: wanted[key] for key in wanted.keys() & Molecule._fields}))
    with replacing(target) as temporary, temporary.open("w") as file:
        for of_record, record in _in_groups(folder):
            if of_record.number == number:
                positions = np.frombuffer(record.positions).reshape(shape)
                gradient = (
                    np.frombuffer(record.gradient).reshape(shape) if record.gradient else None
                )
                file.write(extxyz_frame(symbols, positions, state, record.energy, gradient))
                written += 1
    return written


def _arrays(about: Description, found: list[Record]) -> Arrays:
    shape = -1, len(about["symbols"]), about["dimensions"]
    nothing = np.full(shape[1:], np.nan).tobytes()
    positions = np.frombuffer(b"".join(record.positions for record in found))
    gradients = np.frombuffer(b"".join(record.gradient or nothing for record in found))
    energies = np.array([record.energy for record in found])
    return positions.reshape(shape), energies, gradients.reshape(shape)


def results_of_one_engine(
    folder: Path, is_wanted: Callable[[Description], bool]
) -> list[tuple[Description, Arrays]]:
    """For each molecule that is wanted, all its results. They must be from one engine."""
    found: dict[Group, list[Record]] = {}
    wants = functools.cache(lambda group: group.description and is_wanted(group.description))
    for group, record in _in_groups(folder):
        if wants(group):
            found.setdefault(group, []).append(record)
    if found and not any(group.is_sound for group in found):
        raise InputError(f"what {folder} holds for this molecule {UNSOUND}")
    found = {group: results for group, results in found.items() if group.is_sound}
    engines = {
        json.dumps(
            [{key: group.description.get(key) for key in _ENGINE}, group.files], sort_keys=True
        )
        for group in found
    }
    if len(engines) != 1:
        raise InputError(
            f"{folder} holds results for this job from {len(engines)} engines, not one; "
            "`pesfarm cache export --group` writes one engine's to a file"
        )
    return [
        (group.description, _arrays(group.description, results)) for group, results in found.items()
    ]
