"""Geometry files of any format, checked before any work is done on them."""

import dataclasses
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.text import read_text, uncompressed_suffix
from farm.chemistry.cell import nearest_among
from farm.chemistry.elements import covalent_radius, isotope
from farm.chemistry.formats.boundaries import Boundaries, in_its_cell
from farm.chemistry.formats.gaussian import read_gaussian
from farm.chemistry.formats.others import format_of, read_with_ase
from farm.chemistry.formats.pdb import read_pdb
from farm.chemistry.formats.xyz import MAX_ATOMS, Frame, read_xyz
from farm.chemistry.units import ANGSTROM

MAX_MEGABYTES = 500
_OVERLAP = 0.1 * ANGSTROM
_VACUUM = 5 * ANGSTROM  # between periodic images, for a cluster to count as isolated
_UNBONDED = frozenset(["He", "Ne", "Ar", "Kr", "Xe", "Rn"])


Made = TypeVar("Made")


def each_frame(path: Path, frames: list[Frame], make: Callable[[Frame], Made]) -> list[Made]:
    """Apply a function to the frames of a file, and name the frame at which it raises."""
    made = []
    for number, frame in enumerate(frames, start=1):
        try:
            made.append(make(frame))
        except ValueError as error:
            where = f", frame {number}" if len(frames) > 1 else ""
            raise InputError(f"{path}{where}: {error}") from None
    return made


def read_frames(
    path: Path, unit: float | None, notes: list[str], boundaries: Boundaries
) -> list[Frame]:
    """Every frame of a file. `unit` overrides the file's length unit. Doubts go into `notes`."""
    try:
        if not (frames := _frames(path, unit)):
            raise ValueError("the file holds no geometry")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    each_frame(path, frames, _check)
    if boundaries.is_periodic:
        if all(frame.cell is None for frame in frames):
            boundaries = boundaries._replace(adds_vacuum=False)
        frames = each_frame(path, frames, lambda frame: in_its_cell(frame, boundaries))
        each_frame(path, frames, _check_crystal)
        return frames
    if boundaries.is_periodic is None and any(frame.cell is not None for frame in frames):
        each_frame(path, frames, lambda frame: _check_vacuum(frame, boundaries.advice))
        note = f"The box in {path.name} is ignored: the system is treated as isolated."
        notes.append(explained("geometry-file", note))
    if not (unit or frames[0].has_unit) and all(map(_looks_like_bohr, frames)):
        doubt = (
            f"No two atoms in {path.name} are bonded, but they would be if the coordinates were "
            'in bohr. Say which they are: length_unit = "bohr" or "angstrom" in [system], or '
            "units=bohr in an XYZ file's comment."
        )
        if len(frames[0].names) > 2:  # two atoms are often pulled apart on purpose
            raise InputError(doubt)
        notes.append(explained("length-unit", doubt))
    return frames


def _frames(path: Path, unit: float | None) -> list[Frame]:
    suffix = uncompressed_suffix(path)
    kind = None if suffix in (".xyz", ".extxyz", ".pdb", ".ent") else format_of(path)
    if suffix in (".pdb", ".ent"):
        frames = read_pdb(read_text(path, MAX_MEGABYTES))
    elif kind == "gaussian-in":
        frames = [read_gaussian(read_text(path, MAX_MEGABYTES))]
    elif kind and kind != "extxyz" and path.is_file():
        frames = read_with_ase(path, kind, MAX_MEGABYTES)
    else:
        text = read_text(path, MAX_MEGABYTES)
        if "xyz" not in suffix and not text.lstrip()[:1].isdecimal():
            raise ValueError("its format is unknown; use .xyz, .pdb, .gjf or another of ASE's")
        return read_xyz(text, unit)
    return [_in_unit(frame, unit) for frame in frames] if unit else frames


def _in_unit(frame: Frame, unit: float) -> Frame:
    """As if its file's numbers had been in this unit."""
    cell = None if frame.cell is None else frame.cell * unit / frame.unit
    positions = frame.positions * unit / frame.unit
    return dataclasses.replace(frame, positions=positions, cell=cell, unit=unit)


def _nearest(points: Floats, others: Floats, skip_own: bool) -> tuple[float, int, int]:
    """The shortest distance between two sets of points, and the pair that has it."""
    best = (np.inf, 0, 0)
    rows = max(1, 2**20 // len(others))
    for start in range(0, len(points), rows):
        distances = np.linalg.norm(points[start : start + rows, None] - others, axis=-1)
        if skip_own:
            np.fill_diagonal(distances[:, start:], np.inf)
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        best = min(best, (float(distances[i, j]), start + int(i), int(j)))
    return best


def _check(frame: Frame) -> None:
    positions = frame.positions
    if len(frame.names) > MAX_ATOMS:
        raise ValueError(f"it has {len(frame.names):,} atoms; the limit is {MAX_ATOMS:,}")
    if not frame.names:
        raise ValueError("it has no atoms")
    if not np.isfinite(positions).all():
        raise ValueError("a position is not a finite number")
    for name in frame.names:
        isotope(name)
    _check_apart(*_nearest(positions, positions, skip_own=True))


def _check_crystal(frame: Frame) -> None:
    assert frame.cell is not None
    distances, others = nearest_among(frame.positions, frame.positions, frame.cell, 2)
    atom = int(distances[:, 1].argmin())  # the nearest of all is the atom itself
    _check_apart(distances[atom, 1], atom, int(others[atom].max()))


def _check_apart(distance: float, i: int, j: int) -> None:
    if distance < _OVERLAP:
        raise ValueError(
            f"atoms {i + 1} and {j + 1} overlap: they are {distance / ANGSTROM:.3f} angstrom apart"
        )


def _check_vacuum(frame: Frame, advice: str) -> None:
    if (cell := frame.cell) is None:
        return
    positions = frame.positions
    for shift in itertools.product((-1, 0, 1), repeat=len(cell)):
        image = positions + np.array(shift) @ cell
        if (
            shift > (0,) * len(cell)
            and np.any(shift @ cell)
            and _nearest(positions, image, skip_own=False)[0] < _VACUUM
        ):
            raise ValueError(f"it has a cell, with images less than 5 angstrom apart. {advice}")


def _looks_like_bohr(frame: Frame) -> bool:
    symbols = [isotope(name)[0] for name in frame.names]
    atoms = [atom for atom, symbol in enumerate(symbols) if symbol not in _UNBONDED]
    heavy = [atom for atom in atoms if symbols[atom] != "H"]

    def in_bonds(some: list[int]) -> float:
        """The shortest distance among these atoms, over the length of such a bond."""
        distance, *pair = _nearest(frame.positions[some], frame.positions[some], skip_own=True)
        return distance / sum(covalent_radius(symbols[some[at]]) for at in pair)

    return (
        len(atoms) > 1 and 1.5 < in_bonds(atoms) < 2.3 and (len(heavy) < 2 or in_bonds(heavy) > 1.5)
    )
