"""Geometry files of any format, checked before any work is done on them."""

import itertools
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from farm.arrays import Floats
from farm.elements import isotope
from farm.errors import InputError
from farm.inputs.gaussian import read_gaussian
from farm.inputs.other_formats import format_of, read_with_ase
from farm.inputs.pdb import read_pdb
from farm.inputs.text import read_text, uncompressed_suffix
from farm.inputs.xyz import MAX_ATOMS, Frame, read_xyz
from farm.system import System
from farm.units import ANGSTROM

MAX_MEGABYTES = 500
_OVERLAP = 0.1 * ANGSTROM
_VACUUM = 5 * ANGSTROM  # between periodic images, for a cluster to count as isolated
_UNBONDED = frozenset(["He", "Ne", "Ar", "Kr", "Xe", "Rn"])


def read_systems(
    path: Path,
    charge: int | None,
    multiplicity: int | None,
    notes: list[str],
    unit: float | None = None,
) -> list[System]:
    """Every frame of a file. A given charge, multiplicity or unit overrides the file's."""
    try:
        if not (frames := _frames(path, unit)):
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
    if not (unit or frames[0].has_unit) and all(map(_looks_like_bohr, systems)):
        doubt = (
            f"No two atoms in {path.name} are bonded, but they would be if the coordinates were "
            'in bohr. Say which they are: length_unit = "bohr" or "angstrom" in [system], or '
            "units=bohr in an XYZ file's comment."
        )
        if len(systems[0].symbols) > 2:  # two atoms are often pulled apart on purpose
            raise InputError(doubt)
        notes.append(doubt)
    return systems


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
    for frame in frames if unit else ():
        frame.positions = frame.positions * (unit or 1) / (1 if frame.has_unit else ANGSTROM)
    return frames


def _system(frame: Frame, charge: int | None, multiplicity: int | None) -> System:
    if len(frame.names) > MAX_ATOMS:
        raise ValueError(f"it has {len(frame.names):,} atoms; the limit is {MAX_ATOMS:,}")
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
    if cell is None:
        return
    for shift in itertools.product((-1, 0, 1), repeat=len(cell)):
        image = positions + np.array(shift) @ cell
        if (
            shift > (0,) * len(cell)
            and np.any(shift @ cell)
            and _nearest(positions, image, skip_own=False)[0] < _VACUUM
        ):
            raise ValueError(
                "the system is periodic, with images less than 5 angstrom apart; pesfarm treats "
                "isolated molecules and clusters only. Remove the cell to treat it as one"
            )


def _looks_like_bohr(system: System) -> bool:
    atoms = [atom for atom, symbol in enumerate(system.symbols) if symbol not in _UNBONDED]
    if len(atoms) < 2:
        return False
    distance, *pair = _nearest(system.positions[atoms], system.positions[atoms], skip_own=True)
    bond = sum(covalent_radii[atomic_numbers[system.symbols[atoms[at]]]] for at in pair) * ANGSTROM
    return bool(1.5 * bond < distance < 2.3 * bond)
