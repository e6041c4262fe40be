"""The energies and forces in a file of frames, under the names that programs give them."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.formats.boundaries import Boundaries
from farm.chemistry.formats.frames import each_frame, read_frames
from farm.chemistry.formats.xyz import Frame, column_of, number, property_columns
from farm.chemistry.units import UNITS

_PAIR = re.compile(r"""([\w.:/-]+)\s*=\s*(?:"([^"]*)"|([^\s,;]+))""")
_ENERGY = re.compile(r"(.*energy.*|e|etot|e_tot|epot)", re.I)
_ATOMS_ENERGIES = re.compile(r".*energ(y|ies).*", re.I)
_ABOUT_THEM = "unit", "units", "weight", "sigma"  # as in energy_unit, which is no energy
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
        name for name in names if usual.fullmatch(name) and not name.lower().endswith(_ABOUT_THEM)
    ]
    if "energy" in found and "free_energy" in found:  # with smearing, the forces are the latter's
        found.remove("energy")
    if len(found) > 1:
        raise ValueError(f"{' and '.join(found)} could each be the {what}; name one in {what}_key")
    return found[0] if found else None


class _Contents(NamedTuple):
    """What a frame holds besides its atoms."""

    values: dict[str, str]  # by their keys
    widths: dict[str, int]  # of the columns of numbers that have a row for each atom
    column: Callable[[str], Any]
    is_from_ase: bool  # so that it is in eV


def _contents_of_xyz(frame: Frame) -> _Contents:
    values = {name: quoted or bare for name, quoted, bare in _PAIR.findall(frame.lines[0])}
    properties = next((text for key, text in values.items() if key.lower() == "properties"), "")
    columns = property_columns(properties).items()
    widths = {
        name: int(column.kind[2]) for name, column in columns if column.kind in ("R:1", "R:3")
    }
    return _Contents(values, widths, functools.partial(column_of, frame), bool(properties))


def _contents_of_atoms(atoms: Any) -> _Contents:
    """A calculator's results, and what a trajectory or a database keeps beside them."""
    info = atoms.info
    everything = info | info.get("key_value_pairs", {}) | dict(info.get("data") or {})
    everything |= atoms.arrays | getattr(atoms.calc, "results", {})
    arrays = {key: np.asarray(value) for key, value in everything.items()}
    values = {key: str(array.item()) for key, array in arrays.items() if not array.ndim}
    columns = {
        key: array.reshape(len(atoms), -1)
        for key, array in arrays.items()
        if array.dtype.kind == "f" and array.shape in ((len(atoms),), (len(atoms), 3))
    }
    widths = {key: array.shape[1] for key, array in columns.items()}
    return _Contents(values, widths, columns.__getitem__, True)


def _energy_unit(contents: _Contents, key: str) -> float:
    values = {name.lower(): text.lower() for name, text in contents.values.items()}
    stated = values.get("energy_unit") or values.get("energy_units")
    if stated in _ENERGY_UNITS:
        return _ENERGY_UNITS[stated]
    if stated or not (contents.is_from_ase or key.lower() in ("energy", "free_energy")):
        raise ValueError(
            f'it does not say what unit {key} is in; write energy_unit = "hartree", say'
        )
    return _ENERGY_UNITS["ev"]


def _energy(contents: _Contents, stated: str | None) -> tuple[str, float]:
    """Its name, and its value in the file's unit. With no total, each atom's share is summed."""
    shares = [name for name, width in contents.widths.items() if width == 1]
    is_of_atoms = stated is not None and stated.lower() in map(str.lower, shares)
    if not is_of_atoms and (key := _chosen(list(contents.values), stated, _ENERGY, "energy")):
        return key, number(contents.values[key])
    if key := _chosen(shares, stated, _ATOMS_ENERGIES, "energy"):
        return key, float(contents.column(key).sum())
    raise ValueError("it has no energy=, in eV; name another key in energy_key")


def _labelled(frame: Frame, keys: Keys) -> Labelled:
    if not frame.lines and frame.atoms is None:
        raise ValueError("its format holds no energies; use extended XYZ, or ASE's .traj or .db")
    contents = _contents_of_xyz(frame) if frame.lines else _contents_of_atoms(frame.atoms)
    gradient = frame.positions * np.nan
    if contents.values.get("failed") == "T":
        return Labelled(frame, np.nan, gradient)
    key, energy = _energy(contents, keys.energy)
    unit = keys.energy_unit or _energy_unit(contents, key)
    vectors = [name for name, width in contents.widths.items() if width == 3]
    has_forces = keys.forces != "none" and len(frame.names) > 1  # a lone atom may lack the column
    if has_forces and (name := _chosen(vectors, keys.forces, _FORCES, "forces")):
        gradient = contents.column(name) * unit / frame.unit
        gradient *= 1 if "grad" in name.lower() else -1
    return Labelled(frame, energy * unit, gradient)


def read_labelled(path: Path, keys: Keys, notes: list[str]) -> list[Labelled]:
    """By default in eV and angstrom. Forces are in the unit of energy over that of length.

    A frame has a cell only if the data are periodic, and then every one has.
    """
    advice = "Only a job with periodic = true takes periodic data"
    boundaries = Boundaries(keys.is_periodic, advice=advice, adds_vacuum=True)
    frames = read_frames(path, keys.length_unit, notes, boundaries)
    for frame in () if keys.is_periodic else frames:
        frame.cell = None
    return each_frame(path, frames, lambda frame: _labelled(frame, keys))
