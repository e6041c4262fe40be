"""Geometry files of any format, checked before any work is done on them."""

import io
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from farm.arrays import Floats
from farm.elements import isotope
from farm.errors import InputError
from farm.inputs.text import read_text
from farm.inputs.xyz import Frame, read_xyz
from farm.system import System
from farm.units import ANGSTROM

MAX_MEGABYTES = 500
_OVERLAP = 0.1 * ANGSTROM
_VACUUM = 5 * ANGSTROM  # between periodic images, for a cluster to count as isolated


def read_systems(
    path: Path, charge: int | None, multiplicity: int | None, notes: list[str]
) -> list[System]:
    """Every frame of a file. A given charge or multiplicity overrides the file's."""
    try:
        if path.suffix.lower() in (".xyz", ".extxyz", ".txt", ""):
            frames = read_xyz(read_text(path, MAX_MEGABYTES))
        else:
            frames = _read_with_ase(path)
        if not frames:
            raise ValueError("the file holds no geometry")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    systems = []
    for number, frame in enumerate(frames, start=1):
        try:
            systems.append(_system(frame, charge, multiplicity))
            _check_distances(systems[-1], frame.cell)
        except ValueError as error:
            where = f", frame {number}" * (len(frames) > 1)
            raise InputError(f"{path}{where}: {error}") from None
    if any(frame.cell is not None for frame in frames):
        notes.append(f"The box in {path.name} is ignored: the system is treated as isolated.")
    if _looks_like_bohr(systems[0]):
        notes.append(
            f"No two atoms in {path.name} are bonded, but they would be if the coordinates were "
            'in bohr. If they are, write "units=bohr" in the comment line.'
        )
    return systems


def _system(frame: Frame, charge: int | None, multiplicity: int | None) -> System:
    symbols, masses = zip(*map(isotope, frame.names), strict=True)
    if multiplicity is None and charge in (None, frame.charge or 0):
        multiplicity = frame.multiplicity
    # An odd electron count must be declared: more often it is an ion whose charge was forgotten.
    return System(
        symbols,
        frame.positions,
        masses=masses,
        charge=(frame.charge or 0) if charge is None else charge,
        multiplicity=multiplicity or 1,
    )


def _read_with_ase(path: Path) -> list[Frame]:
    from ase.io import read
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    if not path.is_file():
        raise ValueError("there is no such file")
    try:
        kind = ioformats[filetype(str(path.with_suffix(path.suffix.lower())), read=False)]
    except (UnknownFileTypeError, KeyError):
        raise ValueError(
            "its format is unknown; use .xyz, .pdb, .gjf or another of ASE's"
        ) from None
    is_text = kind.acceptsfd and not kind.isbinary and path.suffix not in (".gz", ".bz2", ".xz")
    text = read_text(path, MAX_MEGABYTES) if is_text else ""
    try:
        source: Any = io.StringIO(text) if is_text else path
        images = read(source, ":", kind.name, parallel=False, do_not_split_by_at_sign=True)
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise ValueError(f"it is not a valid {kind.name} file ({error!r})") from None
    frames = [_frame_of(atoms) for atoms in images if len(atoms)]
    if kind.name == "gaussian-in":
        _apply_gaussian_header(text, frames)
    return frames


def _frame_of(atoms: Any) -> Frame:
    # PDB files mark "no cell" with a cube of 1 angstrom.
    periodic = atoms.pbc.any() and atoms.cell.lengths().max() > 1
    return Frame(
        atoms.get_chemical_symbols(),
        atoms.positions * ANGSTROM,
        atoms.info.get("charge"),
        atoms.info.get("multiplicity"),
        atoms.cell.complete()[:] * ANGSTROM if periodic else None,
    )


def _apply_gaussian_header(text: str, frames: list[Frame]) -> None:
    state = re.search(r"\n\s*\n *([-+]?\d+)[ ,]+(\d+)[-+\d ,]*\n *\w", text)
    in_bohr = re.search(r"^\s*#.*\bunits?\s*[=(]+\s*(au|bohrs?)\b", text, re.I | re.M)
    for frame in frames:
        if state:
            frame.charge, frame.multiplicity = int(state[1]), int(state[2])
        if in_bohr:
            frame.positions = frame.positions / ANGSTROM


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


def _check_distances(system: System, cell: Floats | None) -> None:
    positions = system.positions
    distance, i, j = _nearest(positions, positions, skip_own=True)
    if distance < _OVERLAP:
        raise ValueError(
            f"atoms {i + 1} and {j + 1} overlap: they are {distance / ANGSTROM:.3f} angstrom apart"
        )
    if cell is None or not cell.any():
        return
    for shift in itertools.product((-1, 0, 1), repeat=3):
        image = positions + np.array(shift) @ cell
        if shift > (0, 0, 0) and _nearest(positions, image, skip_own=False)[0] < _VACUUM:
            raise ValueError(
                "the system is periodic, with images less than 5 angstrom apart; pesfarm treats "
                "isolated molecules and clusters only. Remove the cell to treat it as one"
            )


def _looks_like_bohr(system: System) -> bool:
    if len(system.symbols) < 2:
        return False
    distance, i, j = _nearest(system.positions, system.positions, skip_own=True)
    bond = sum(covalent_radii[atomic_numbers[system.symbols[atom]]] for atom in (i, j)) * ANGSTROM
    return bool(1.5 * bond < distance < 2.3 * bond)
