"""The table of all results: each with a label, and a list with its temperatures or atoms."""

import functools
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from farm.report import sentences
from farm.report.wording import LONGEST, number_text
from farm.runs.results import Value
from farm.runs.stored import Stored

COLUMNS = "", "value \N{PLUS-MINUS SIGN} standard error", "unit", "key"
_ENDING = re.compile(r"(.*?)(?:, by (\w+)(?: and (\w+))?)?")


@functools.cache
def _labels_beside(module: str) -> dict[str, str]:
    path = Path(getattr(sys.modules.get(module), "__file__", __file__)).with_name("labels.toml")
    return tomllib.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}


def label_of(key: str, labels: Mapping[str, str]) -> tuple[str, list[str]] | None:
    """Also what its lists run over, the outer first. The longest pattern that fits is taken."""
    for pattern in sorted(
        labels, key=lambda one: (one != key, not one.startswith("{}"), -len(one))
    ):
        if found := re.fullmatch(re.escape(pattern).replace(r"\{\}", "(.+)"), key):
            parts = _ENDING.fullmatch(labels[pattern])
            assert parts is not None
            text, *axes = parts.groups()
            # What stands for the name may itself be a result.
            names = [(label_of(name, labels) or (name,))[0] for name in found.groups()]
            return text.format(*names), [*filter(None, axes)]
    return None


def labels_of(run: Stored) -> dict[str, str]:
    return _labels_beside(__name__) | _labels_beside(sentences.driver_of(run).__module__)


def _entries(run: Stored, axis: str) -> list[str]:
    """The name of each entry of a list."""
    if axis == "temperature" and (temperatures := run.results.get("temperatures")):
        form = "{:g} K" if temperatures.unit == "K" else "kT = {:g}"
        return [*map(form.format, temperatures.value)]
    if axis == "atom":
        symbols = run.data.get("start", {}).get("symbols", ())
        return [f"{symbol}{number}" for number, symbol in enumerate(symbols, start=1)]
    if axis == "level":
        tables = [*sentences.ladder_of(run), run.summary["job"]["engine"]]
        return [*map(sentences.name_of_level, tables)]
    given = sentences.table_of(run).get(axis)
    return [f"{one}{' beads' * (axis == 'beads')}" for one in given] if type(given) is list else []


def _text(value: Any, error: Any, unit: str) -> str:
    if unit == "1/cm" and isinstance(value, list) and not error and type(value[0]) is float:
        return ", ".join(f"{one:.1f}" for one in value)
    return number_text(value, error, is_plain=unit != "hartree")


def _rows(run: Stored, label: str, axes: list[str], result: Value) -> Iterator[tuple[str, str]]:
    """A list of lists has a row for each outer entry."""
    value, error, unit = result
    names = _entries(run, axes[0]) if axes else []
    if not (names and isinstance(value, list) and len(value) == len(names)):
        yield label, _text(value, error, unit) if value != [] else ""
    elif isinstance(value[0], list):
        yield label, ""
        for at, name in enumerate(names[:LONGEST]):
            yield from _rows(
                run, f"  {name}", axes[1:], Value(value[at], error and error[at], unit)
            )
    else:
        more = ", ..." * (len(names) > LONGEST)
        yield f"{label} ({', '.join(names[:LONGEST])}{more})", _text(value, error, unit)


def result_rows(run: Stored) -> list[tuple[str, str, str, str]]:
    """In the order of COLUMNS."""
    labels = labels_of(run)
    rows = []
    for key, result in run.results.items():
        label, axes = label_of(key, labels) or (key.replace("_", " "), [])
        for number, (text, value) in enumerate(_rows(run, label, axes, result)):
            rows.append((text, value, result.unit if value else "", "" if number else key))
    return rows
