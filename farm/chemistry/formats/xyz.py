"""XYZ and extended XYZ files, as programs and people write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.elements import isotope_name
from farm.chemistry.formats.labels import check_not_types, element
from farm.chemistry.units import ANGSTROM, UNITS

MAX_ATOMS = 5000

_LENGTHS = {name.lower(): size for name, size in UNITS["length"].items()} | {
    "atomic_unit": 1.0,
    "a.u.": 1.0,
    "angstroms": ANGSTROM,
    "ang": ANGSTROM,
    "nanometer": 10 * ANGSTROM,
}


@dataclass
class Frame:
    """What a file says of one geometry."""

    names: list[str]  # elements, or isotopes such as D and O18
    positions: Floats  # bohr
    charge: int | None = None
    multiplicity: int | None = None
    cell: Floats | None = None  # in bohr, the vectors along which the file declares it periodic
    has_unit: bool = False  # the file states its unit of length
    unit: float = ANGSTROM  # that the file was read in
    lines: Sequence[str] = ()  # of an XYZ file: the comment, and then the atoms
    atoms: Any = None  # of a file that ASE has read: its atoms, with any results
    flaw: str = ""  # why it cannot be taken as a crystal, although it may serve as a molecule
    moments: Floats | None = None  # magnetic: a row for each atom, of one number or three


def number(text: str) -> float:
    plain = text.lower().replace("d", "e").replace("\N{MINUS SIGN}", "-")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", plain) or abs(float(plain)) > 1e9:
        raise ValueError(f"'{text}' is not a number")
    return float(plain)


def _fields(line: str) -> list[str]:
    if re.search(r"\d,\d", line) and "." not in line:
        raise ValueError("write coordinates with decimal points, not commas")
    return re.split(r"[\s,;]+", line.strip())


def _value(comment: str, key: str) -> str | None:
    match = re.search(rf'(?<![\w-])(?:{key})\s*=\s*(?:"([^"]*)"|([^\s,;]+))', comment, re.I)
    return (match[1] or match[2]) if match else None


def _whole(comment: str, key: str) -> int | None:
    text = _value(comment, key)
    if text is not None and not re.fullmatch(r"[-+]?\d{1,4}(\.0*)?", text):
        raise ValueError(f"the {key.split('|')[0]} '{text}' is not a whole number")
    return None if text is None else int(float(text))


def _named_unit(name: str) -> float:
    if name.lower() not in _LENGTHS:
        raise ValueError(f"'{name}' is not a unit of length; write angstrom or bohr")
    return _LENGTHS[name.lower()]


def _length_unit(comment: str) -> float | None:
    braces = re.search(r"positions\{(\w+)\}", comment)
    if name := braces[1] if braces else _value(comment, "units?"):
        return _named_unit(name)
    words = re.search(r"(?:\bin |[(\[]|^\s*(?=\w+\s*$))(bohr|angstrom)s?\b", comment, re.I)
    return _named_unit(words[1]) if words else None


class Column(NamedTuple):
    start: int
    kind: str  # such as "R:3", for three real numbers


def property_columns(properties: str) -> dict[str, Column]:
    """What extended XYZ's Properties= names on each atom's line."""
    parts = properties.split(":")
    columns = {}
    start = 0
    for name, kind, width in zip(parts[::3], parts[1::3], parts[2::3], strict=False):
        columns[name] = Column(start, f"{kind.upper()}:{width}")
        start += int(width) if width.isdecimal() and len(width) < 9 else 1
    return columns


def _columns(comment: str) -> tuple[int, int, int | None]:
    """The columns of the element, of x and of the mass."""
    if not (columns := property_columns(_value(comment, "Properties") or "")):
        return 0, 1, None
    starts = {name.lower(): column.start for name, column in columns.items()}
    if "pos" not in starts or not {"species", "z"} & starts.keys():
        raise ValueError("Properties must name the columns species and pos")
    return starts["species" if "species" in starts else "z"], starts["pos"], starts.get("masses")


def cell_of(edges: list[float], unit: float) -> Floats:
    """From three lengths and three angles."""
    from ase.geometry import cellpar_to_cell

    try:
        return np.asarray(cellpar_to_cell(np.reshape(edges, 6)) * unit)
    except (AssertionError, ValueError):
        raise ValueError("the cell needs three lengths and three angles that fit") from None


def _cell(comment: str, unit: float) -> Floats | None:
    """As extended XYZ or i-PI writes it."""
    if edges := re.search(r"CELL\(abcABC\):((?:\s+\S+){6})", comment):
        stated = re.search(r"cell\{(\w+)\}", comment)
        return cell_of([*map(number, edges[1].split())], _named_unit(stated[1]) if stated else unit)
    if len(lattice := (_value(comment, "Lattice") or "").split()) != 9:
        return None
    flags = [word[0] in "Tt1" for word in (_value(comment, "pbc") or "T").split() or "T"]
    vectors = np.reshape([*map(number, lattice)], (3, 3))[np.resize(flags, 3)]
    return vectors * unit if vectors.any() else None


def _header(comment: str, unit: float) -> Frame:
    frame = Frame([], np.empty(0), _whole(comment, "charge"), _whole(comment, "multiplicity|mult"))
    if pair := re.fullmatch(r"\s*([-+]?\d)[\s,]+([1-9])\s*", comment):
        frame.charge, frame.multiplicity = int(pair[1]), int(pair[2])
    frame.cell = _cell(comment, unit)
    return frame


def column_of(frame: Frame, name: str) -> Floats | None:
    """The numbers that Properties= gives this name, with a row for each atom."""
    comment, *rows = frame.lines
    column = property_columns(_value(comment, "Properties") or "").get(name)
    if column is None or column.kind not in ("R:1", "R:3"):
        return None
    width = int(column.kind[-1])
    fields = [_fields(row)[column.start :][:width] for row in rows]
    if min(map(len, fields)) < width:
        raise ValueError(f"an atom's line ends before its {name}")
    return np.array([[*map(number, field)] for field in fields])


def total_charge(charges: Floats | None) -> int | None:
    """What the atoms' own charges add up to, if that is a whole number other than zero."""
    total = 0.0 if charges is None else float(charges.sum())
    return round(total) or None if abs(total - round(total)) < 0.05 else None


def read_xyz(text: str, given_unit: float | None = None) -> list[Frame]:
    """Every frame of the text. Raises ValueError, naming the line."""
    lines = text.rstrip().split("\n")
    frames: list[Frame] = []
    at = 0
    try:
        while at < len(lines):
            if not lines[at].strip():
                at += 1
                continue
            count = re.match(r"\s*(\d{1,9})(?:\s+[^\s\d.+-].*|\s*)$", lines[at])
            if not count or not 0 < int(count[1]) <= MAX_ATOMS:
                raise ValueError(f"expected the number of atoms (1 to {MAX_ATOMS:,}) of a frame")
            end = at + 2 + int(count[1])
            if end > len(lines):
                raise ValueError(f"the file ends before this frame's comment and {count[1]} atoms")
            at += 1
            stated = given_unit or _length_unit(lines[at])
            name, x, mass = _columns(lines[at])
            frame = _header(lines[at], unit := stated or ANGSTROM)
            rows = []
            labels = []
            frame.has_unit = stated is not None
            frame.unit = unit
            frame.lines = lines[at:end]
            while (at := at + 1) < end:
                fields = _fields(lines[at])
                if len(fields) < max(name + 1, x + 3, (mass or 0) + 1):
                    raise ValueError("expected an element and three coordinates")
                labels.append(fields[name])
                frame.names.append(element(fields[name]))
                if mass is not None:
                    frame.names[-1] = isotope_name(frame.names[-1], number(fields[mass]))
                rows.append([number(text) for text in fields[x : x + 3]])
            if not re.search("[=:]Z:I", frame.lines[0]):  # which says that they are atomic numbers
                check_not_types(labels, frame.lines[0])
            frame.positions = np.array(rows) * unit
            frame.moments = column_of(frame, "initial_magmoms")
            if frame.charge is None:
                frame.charge = total_charge(column_of(frame, "initial_charges"))
            frames.append(frame)
    except ValueError as error:
        raise ValueError(f"line {at + 1}: {error}") from None
    return frames
