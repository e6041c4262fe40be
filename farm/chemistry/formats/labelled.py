"""The energies and forces in an extended XYZ file, under the names that programs give them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.formats.boundaries import Boundaries
from farm.chemistry.formats.frames import each_frame, read_frames
from farm.chemistry.formats.xyz import Frame, number, property_columns
from farm.chemistry.units import UNITS

_PAIR = re.compile(r"""([\w.:/-]+)\s*=\s*(?:"([^"]*)"|([^\s,;]+))""")
_ENERGY = re.compile(r"(.*energy.*|e|etot|e_tot|epot)", re.I)
_FORCES = re.compile(r".*(force|grad).*|f", re.I)
_ENERGY_UNITS = {name.lower(): size for name, size in UNITS["energy"].items()}


class Keys(NamedTuple):
    """What a user has said of a file. The units are their sizes in atomic units."""

    energy: str | None = None
    forces: str | None = None  # a name with "grad" in it holds gradients; "none" takes nothing
    energy_unit: float | None = None
    length_unit: float | None = None
    is_periodic: bool | None = None


class Labelled(NamedTuple):
    frame: Frame
    energy: float  # NaN where the file says that the engine failed
    gradient: Floats  # NaN where there is none


def _chosen(names: list[str], stated: str | None, usual: re.Pattern[str], what: str) -> str | None:
    if stated is not None:
        if found := [name for name in names if name.lower() == stated.lower()]:
            return found[0]
        raise ValueError(f"it has no '{stated}' ({what}_key), but {', '.join(names) or 'nothing'}")
    found = [
        name
        for name in names
        if usual.fullmatch(name) and not name.lower().endswith(("unit", "units"))
    ]
    if "energy" in found and "free_energy" in found:  # with smearing, the forces are the latter's
        found.remove("energy")
    if len(found) > 1:
        raise ValueError(f"{' and '.join(found)} could each be the {what}; name one in {what}_key")
    return found[0] if found else None


def _energy_unit(values: dict[str, str], key: str, given: float | None) -> float:
    stated = values.get("energy_unit") or values.get("energy_units")
    if given or (stated or "").lower() in _ENERGY_UNITS:
        return given or _ENERGY_UNITS[str(stated).lower()]
    if stated or not ("properties" in values or key.lower() in ("energy", "free_energy")):
        raise ValueError(
            f'it does not say what unit {key} is in; write energy_unit = "hartree", say'
        )
    return _ENERGY_UNITS["ev"]


def _labelled(frame: Frame, keys: Keys) -> Labelled:
    if not frame.lines:
        raise ValueError("energies are read from extended XYZ files, and this is another format")
    comment, *rows = frame.lines
    written = {name: quoted or bare for name, quoted, bare in _PAIR.findall(comment)}
    values = {name.lower(): text for name, text in written.items()}
    gradient = frame.positions * np.nan
    if values.get("failed") == "T":
        return Labelled(frame, np.nan, gradient)
    if not (key := _chosen(list(written), keys.energy, _ENERGY, "energy")):
        raise ValueError("its comment has no energy=, in eV; name another key in energy_key")
    unit = _energy_unit(values, key, keys.energy_unit)
    properties = property_columns(values.get("properties", ""))
    columns = {name: own.start for name, own in properties.items() if own.kind == "R:3"}
    if keys.forces != "none" and (name := _chosen(list(columns), keys.forces, _FORCES, "forces")):
        fields = [re.split(r"[\s,;]+", row.strip())[columns[name] :][:3] for row in rows]
        if min(map(len, fields)) < 3:
            raise ValueError(f"an atom's line ends before its {name}")
        gradient = np.array([[*map(number, own)] for own in fields]) * unit / frame.unit
        gradient *= 1 if "grad" in name.lower() else -1
    return Labelled(frame, number(written[key]) * unit, gradient)


def read_labelled(path: Path, keys: Keys, notes: list[str]) -> list[Labelled]:
    """By default in eV and angstrom. Forces are in the unit of energy over that of length.

    A frame has a cell only if it is periodic.
    """
    advice = "Only a job with periodic = true takes periodic data"
    frames = read_frames(path, keys.length_unit, notes, Boundaries(keys.is_periodic, advice=advice))
    for frame in () if keys.is_periodic else frames:
        frame.cell = None
    return each_frame(path, frames, lambda frame: _labelled(frame, keys))
