"""The formats that ASE reads, and what their files state that ASE leaves out."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

from farm.basics.text import read_text
from farm.chemistry.elements import isotope_name
from farm.chemistry.formats.guessed import ELEMENTS_OF
from farm.chemistry.formats.xyz import Frame, total_charge
from farm.chemistry.units import ANGSTROM

_OUTPUT_STATES = {
    "gaussian-out": r"Charge = *(-?\d+) Multiplicity = *(\d+)",
    "orca-output": r"Total Charge +Charge +\.+ +(-?\d+)\s+Multiplicity +Mult +\.+ +(\d+)",
}


def format_of(path: Path) -> str | None:
    """ASE's name for it: by the file's name, or else by its first bytes."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    if ".data" in path.suffixes or ".lmp" in path.suffixes or path.name.startswith("data."):
        return "lammps-data"  # which ASE knows by no usual name
    lowered = str(path.with_suffix(path.suffix.lower()))
    for name, looks_inside in ((str(path), True), (lowered, False)):
        try:
            if (kind := filetype(name, read=looks_inside)) in ioformats:
                return str(kind)
        except (UnknownFileTypeError, OSError, EOFError):
            continue
    return None


def _images(path: Path, kind: str, text: str | None) -> list[Any]:
    from ase.io import read

    if kind == "cif":
        from farm.chemistry.formats.cif import read_cif

        return read_cif(text or "")
    if kind == "db":  # with what each row keeps beside its atoms
        from ase.db import connect

        return [row.toatoms(add_additional_information=True) for row in connect(path).select()]
    source: Any = str(path) if text is None else io.StringIO(text)
    return list(read(source, ":", kind, parallel=False, do_not_split_by_at_sign=True))


def read_with_ase(path: Path, kind: str, megabytes: int) -> list[Frame]:
    """Raises ValueError."""
    from ase.io.formats import ioformats

    is_text = kind == "cif" or (ioformats[kind].acceptsfd and not ioformats[kind].isbinary)
    text = read_text(path, megabytes) if is_text else ""
    try:
        with warnings.catch_warnings(action="ignore"):
            images = _images(path, kind, text if is_text else None)
        frames = [_frame_of(atoms, kind, text) for atoms in images if len(atoms)]
        if kind in ("mol", "sdf"):
            _add_molfile_properties(text, frames[0])
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise ValueError(f"it cannot be read as {kind} ({cause})") from None
    if kind in _OUTPUT_STATES and (state := re.search(_OUTPUT_STATES[kind], text)):
        for frame in frames:
            frame.charge, frame.multiplicity = int(state[1]), int(state[2])
    return frames


def _frame_of(atoms: Any, kind: str, text: str) -> Frame:
    names = ELEMENTS_OF[kind](atoms, text) if kind in ELEMENTS_OF else atoms.get_chemical_symbols()
    if atoms.has("masses") and kind not in ELEMENTS_OF:
        names = [isotope_name(*pair) for pair in zip(names, atoms.get_masses(), strict=True)]
    charge, multiplicity = (atoms.info.get(key) for key in ("charge", "multiplicity"))
    shares = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    is_partial = any(isinstance(share, float | int) and abs(share - 1) > 1e-3 for share in shares)
    return Frame(
        names,
        atoms.positions * ANGSTROM,
        total_charge(atoms.get_initial_charges()) if charge is None else round(charge),
        None if multiplicity is None else round(multiplicity),
        atoms.cell[atoms.pbc] * ANGSTROM if atoms.cell[atoms.pbc].any() else None,
        flaw="some of its sites are only partly occupied" if is_partial else "",
        atoms=atoms,
        moments=atoms.get_initial_magnetic_moments().reshape(len(atoms), -1),
    )


def _add_molfile_properties(text: str, frame: Frame) -> None:
    for kind, numbers in re.findall(r"(?m)^M  (CHG|ISO) +\d+(.*)", text.partition("M  END")[0]):
        for atom, value in re.findall(r"(\d+) +(-?\d+)", numbers):
            if kind == "CHG":
                frame.charge = (frame.charge or 0) + int(value)
            else:
                frame.names[int(atom) - 1] += value
    if frame.charge is None:  # the older way: a code of 1 to 7 on an atom's line is 4 - its charge
        codes = [line[36:39].strip() for line in text.split("\n")[4 : 4 + len(frame.names)]]
        frame.charge = sum(4 - int(code) for code in codes if re.fullmatch("[1-7]", code)) or None
