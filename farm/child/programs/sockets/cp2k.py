"""CP2K. It needs a molecule in the middle of its box, and only warns when its SCF has failed."""

from __future__ import annotations

import glob
import os
import re

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.elements import isotope
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM
from farm.child.calculator import LAUNCHER, BadJob, Refusal
from farm.child.programs.sockets.dialect import (
    Dialect,
    Placement,
    check_elements,
    check_fits,
    numbers,
)

# Behind a socket, CP2K lets basis functions reach across the box even with PERIODIC NONE.
_ROOM = 4 * ANGSTROM
_UNITS = {"": ANGSTROM, "angstrom": ANGSTROM, "bohr": 1.0, "nm": 10 * ANGSTROM}
_FAILURES = {
    b"SCF run NOT converged": "its SCF did not converge",
    b"Density non-zero on the edges": "the density reaches the edge of the box, which is too small",
}


class Cp2k(Dialect):
    name = "CP2K"
    mark = r"^\s*&FORCE_EVAL\b"
    charge = r"^\s*&DFT\b(?:(?!&END\s+DFT)[\s\S])*?^\s*CHARGE\b"

    def __init__(self, text: str, box: float | None) -> None:
        super().__init__(re.sub("[!#].*", "", text), box)
        self._outputs: list[str] = []  # the files that the command names for it
        self._read: dict[str, int] = {}  # bytes of each output file

    def frame(self, molecule: Molecule) -> Placement:
        rows = [line.split() for line in self._section("COORD").splitlines()]
        rows = [row for row in rows if row and row[0].upper() not in ("UNIT", "SCALED")]
        if rows and all(len(row) > 3 for row in rows) and "MULTIPLE_UNIT" not in self.text.upper():
            check_elements([row[0] for row in rows], molecule)
        has_grid = re.search(r"^\s*&XC\b", self.text, re.I | re.M)  # or else a box costs nothing
        if molecule.cell is None and self.box is None and has_grid:
            return Placement(self._own_box(), np.eye(3))
        return super().frame(molecule)

    def shares_of_centre(self, molecule: Molecule) -> Floats:
        """That of mass, so that no vibration drags the heavy atoms over the ripples of the grid."""
        masses = np.array([isotope(symbol)[1] for symbol in molecule.symbols])
        return np.asarray(masses / masses.sum() * (molecule.cell is None))

    def placed(self, molecule: Molecule, positions: Floats, cell: Floats) -> Floats:
        if molecule.cell is not None:
            return super().placed(molecule, positions, cell)
        check_fits(positions, cell, _ROOM)
        centre = self.shares_of_centre(molecule) @ positions
        return np.asarray(positions - centre + cell.sum(axis=0) / 2)

    def cell_text(self, cell: Floats) -> str:
        return "\n".join(f"{name} {numbers(vector)}" for name, vector in zip("ABC", cell))

    def command(self, words: list[str]) -> list[str]:
        """Through a launcher, a warning could arrive after the result. In a file it cannot."""
        is_direct = os.path.basename(words[0]).startswith("cp2k")
        if os.environ.get(LAUNCHER) and is_direct and "-o" not in words:
            words = [words[0], "-o", "cp2k.out", *words[1:]]
        self._outputs = [name for flag, name in zip(words, words[1:]) if flag == "-o"]
        return words

    def check_result(self) -> None:
        """Its standard output is this process's own, which is a file."""
        written = [os.pread(1, os.fstat(1).st_size, 0)]
        for name in {*self._outputs, *glob.glob("*.out"), *glob.glob("*.log")}:
            with open(name, "rb") as file:
                file.seek(self._read.get(name, 0))
                written.append(file.read())
                self._read[name] = file.tell()
        for warning, meaning in _FAILURES.items():
            if any(warning in text for text in written):
                raise Refusal(f"CP2K says that {meaning}")

    def _section(self, name: str) -> str:
        """The keywords of a section, up to any section within it."""
        found = re.search(rf"^\s*&{name}\b.*\n([^&]*)", self.text, re.I | re.M)
        return found[1] if found else ""

    def _own_box(self) -> Floats:
        pattern = r"^\s*(ABC|A|B|C)\s+(?:\[(\w+)\])?([-+.\dE \t]+?)\s*$"
        section = self._section("CELL")
        lengths = {}
        for key, unit, values in re.findall(pattern, section, re.I | re.M):
            if unit.lower() in _UNITS and len(values.split()) == 3:
                lengths[key.upper()] = _UNITS[unit.lower()] * np.array(values.split(), float)
        if "ABC" in lengths and not re.search("ANGLES|ALPHA_BETA|MULTIPLE_UNIT", section, re.I):
            return np.diag(lengths["ABC"])
        if lengths.keys() == set("ABC"):
            return np.array([lengths[key] for key in "ABC"])
        raise BadJob(
            "box: CP2K's input states no box that pesfarm can read, and its grid fills the box; "
            'give the edge, as in "10 angstrom"'
        )
