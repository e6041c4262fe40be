"""PDB files. ASE's reader takes some labels for other elements, and drops isotopes and charges."""

import re

import numpy as np

from farm.chemistry.formats.labels import element, ion
from farm.chemistry.formats.xyz import Frame, cell_of, number
from farm.chemistry.units import ANGSTROM

_CHARGE = "+-0123456789"


def _element(line: str) -> str:
    """From its own columns, or else from the atom's name, where one letter stands second."""
    stated = line[76:78].strip()
    name = line[12:16]
    residue = line[17:21].strip()
    if stated.isalpha():
        return element(stated.capitalize())
    if (letters := name.strip().rstrip(_CHARGE)) and letters == residue.rstrip(_CHARGE):
        return ion(letters)
    if name[0] == " " and letters in ("CL", "BR", "FE", "SI"):
        raise ValueError(
            f"'{name}' could be {letters.capitalize()} or {letters[0]}; write the element in "
            "columns 77 and 78"
        )
    if not name[0].isalpha():
        return element(name[1:3] if name[2].islower() else name[1])
    return name[0] if name[0] in "HD" and name[3] != " " else element(name.strip())


def read_pdb(text: str) -> list[Frame]:
    """Every model, with each residue's first location. Raises ValueError, naming the line."""
    frames = list[Frame]()
    cell = None
    flaw = ""
    locations: dict[str, str] = {}  # by chain and residue
    names = list[str]()
    rows = list[list[float]]()
    charge = 0
    for at, line in enumerate([*text.split("\n"), "END"], start=1):
        line = line.replace("\N{NO-BREAK SPACE}", " ").ljust(80)
        try:
            if line.startswith("CRYST1"):
                edges = [number(field) for field in line[6:54].split()]
                # A cube of 1 angstrom marks a structure that has no cell.
                cell = cell_of(edges, ANGSTROM) if max(edges[:3], default=0) > 1 else None
                if cell is not None and line[55:66].replace(" ", "") not in ("", "P1"):
                    flaw = f"it lists only the asymmetric unit of {line[55:66].strip()}"
            elif line.startswith(("ATOM", "HETATM")):
                location = line[16] != " " and locations.setdefault(line[21:27], line[16])
                if line[16] == " " and re.fullmatch(r"0?\.\d*[1-9]\d*", line[54:60].strip()):
                    flaw = "some of its sites are only partly occupied"
                if line[16] in (" ", location):
                    rows.append([number(line[k : k + 8].strip()) for k in (30, 38, 46)])
                    names.append(_element(line))
                    if formal := re.fullmatch(r"(\d)([-+])", line[78:80]):
                        charge += int(formal[2] + formal[1])
            elif re.match(r"(\W|\[[\d;]*m)+(ATOM|HETATM|CRYST1)\b", line):
                raise ValueError("a record must begin in the first column")
            elif line.startswith("END") and names:
                positions = np.array(rows) * ANGSTROM
                frames.append(Frame(names, positions, charge or None, cell=cell, flaw=flaw))
                names = []
                rows = []
                charge = 0
        except ValueError as error:
            raise ValueError(f"line {at}: {error}") from None
    return frames
