"""Engines, drivers, commands and examples, found through entry points."""

import functools
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from farm.basics.errors import InputError, suggest


@functools.cache
def available(kind: str) -> dict[str, EntryPoint]:
    """The registered plug-ins of one kind, such as "engine", by name."""
    return {point.name: point for point in entry_points(group=f"pesfarm.{kind}s")}


def load(kind: str, name: str) -> Any:
    points = available(kind)
    if name.lower() not in points:
        raise InputError(f"there is no {kind} '{name}'; {suggest(name, points)}")
    try:
        return points[name.lower()].load()
    except ImportError as error:
        raise InputError(f"the {kind} '{name}' cannot be loaded: {error}") from error
