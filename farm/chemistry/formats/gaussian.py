"""Gaussian input. ASE's reader misses units, most isotopes, and variables after a blank line."""

import re

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.elements import isotope_name
from farm.chemistry.formats.labels import element
from farm.chemistry.formats.xyz import Frame, number
from farm.chemistry.units import ANGSTROM

_ATOM = re.compile(r"(\w+)(-[^\s(,]*)?(?:\(([^)]*)\))?(.*)")
_VARIABLE = re.compile(r"([A-Za-z]\w*)[\s=,]+([-+.\d]\S*)(\s.*)?")
_DUMMY = re.compile(r"(xx?|bq)\d*", re.I)


def read_gaussian(text: str) -> Frame:
    """The molecule of the file's first job. Raises ValueError."""
    lines = [line.strip() for line in text.split("\n")]
    lines = [line.partition("!")[0].strip() for line in lines if not line.startswith("!")]
    job = re.split("--link1--", "\n".join(lines), flags=re.I)[0]
    route, *sections = re.split(r"\n{2,}", job.strip())
    molecule = re.sub(r"(?im)^(variables|constants):?$", "", "".join(sections[1:2]))
    state, *rows = molecule.split("\n\n")[0].split("\n")
    if not (spin := re.fullmatch(r"([-+]?\d{1,4})[\s,/]+(\d{1,4})([\s,][-+\d\s,]*)?", state)):
        raise ValueError("expected a route, a title, and then the charge and multiplicity")
    route = route.lower()
    later = [*molecule.split("\n\n")[1:], *sections[2:]]
    units = "".join(re.findall(r"\bunits?\s*(?:=?\s*\([^)]*\)|=\s*\w+)", route))
    unit = 1.0 if re.search(r"\b(au|bohrs?)\b", units) else ANGSTROM

    atoms = [match for row in rows if (match := _ATOM.fullmatch(row))]
    if not rows or len(atoms) < len(rows):
        raise ValueError("expected an atom on each line after the charge and multiplicity")
    if any("-bq" in (atom[2] or "").lower() for atom in atoms):
        raise ValueError("ghost atoms cannot be used; remove those marked -Bq")
    positions = _positions(atoms, later, "rad" in units) * unit
    is_cell = np.array([atom[1].lower() == "tv" for atom in atoms])
    is_real = ~is_cell & [not _DUMMY.fullmatch(atom[1]) for atom in atoms]
    names = [_name(atom) for atom, real in zip(atoms, is_real, strict=True) if real]
    if not names:
        raise ValueError("it holds only dummy atoms")
    if "readiso" in route:
        names = _listed_isotopes(names, later)
    cell = positions[is_cell] if is_cell.any() else None
    charge, multiplicity = int(spin[1]), int(spin[2])
    return Frame(
        names, positions[is_real], charge, multiplicity, cell, has_unit=bool(units), unit=unit
    )


def _name(atom: re.Match[str]) -> str:
    mass = re.search(r"\biso\s*=\s*([^\s,]+)", atom[3] or "", re.I)
    return isotope_name(element(atom[1]), number(mass[1])) if mass else element(atom[1])


def _listed_isotopes(names: list[str], sections: list[str]) -> list[str]:
    for section in sections:
        masses = section.split("\n")[1:]  # after the temperature and pressure
        if len(masses) == len(names) and all(re.fullmatch(r"[\d.]+", mass) for mass in masses):
            return list(map(isotope_name, names, map(number, masses)))
    raise ValueError("ReadIsotopes needs a section with the temperature, and a mass for each atom")


def _positions(atoms: list[re.Match[str]], later: list[str], in_radians: bool) -> Floats:
    from ase.io.zmatrix import parse_zmatrix

    found = (_VARIABLE.fullmatch(line) for section in later[:2] for line in section.split("\n"))
    variables = {match[1].lower(): match[2] for match in found if match}

    def value(word: str) -> float:
        if (name := word.lstrip("+-").lower()) in variables:
            return number(variables[name]) * (-1 if word[0] == "-" else 1)
        return number(word)

    rows = [re.findall(r"[^\s,/]+", atom[4]) for atom in atoms]
    if rows[0]:
        # A flag for frozen atoms may stand before the coordinates, and an ONIOM layer after them.
        rows = [re.sub(r" [HML]( .*)?$", "", " ".join(row)).split() for row in rows]
        if any(len(row) != 3 + (len(row) == 4 and row[0] in ("0", "-1")) for row in rows):
            raise ValueError("expected an element and three coordinates on each line")
        return np.array([[value(word) for word in row[-3:]] for row in rows])

    labels = [atom[1].lower() for atom in atoms]
    matrix = []
    for at, row in enumerate(rows):
        if at > 2 and row[6:] == ["0"]:
            row = row[:6]
        if len(row) != 2 * min(at, 3):
            raise ValueError(f"row {at + 1} of the Z-matrix needs {2 * min(at, 3)} entries")
        words = ["H"]
        for other, size in zip(row[::2], row[1::2], strict=True):
            if labels.count(other.lower()) == 1 and not other.isdecimal():
                other = str(labels.index(other.lower()) + 1)
            if other not in map(str, range(1, at + 1)):
                raise ValueError(f"row {at + 1} of the Z-matrix: '{other}' is no earlier atom")
            words += [other, repr(value(size))]
        matrix.append(" ".join(words))
    with np.errstate(all="ignore"):
        built = parse_zmatrix(matrix, angle_units="radians" if in_radians else "degrees")
    return np.asarray(built.positions)
