"""Quantum ESPRESSO. pw.x makes its plane waves and k points once, for the cell in its input."""

from __future__ import annotations

import re

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM
from farm.child.calculator import BadJob
from farm.child.programs.sockets.dialect import Dialect, Placement, check_elements, check_fits

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_SAME_CELL = 2e-3  # bohr, which allows for the digits that an input drops
_ROOM = 2 * ANGSTROM
_ADVICE = "write ibrav = 0 with no celldm, and {cell} under CELL_PARAMETERS angstrom"
# The cubic lattices, by ibrav, in units of the lattice parameter.
_CUBIC = {
    1: np.eye(3),
    2: np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
    3: np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
}


def _float(text: str) -> float:
    return float(text.lower().replace("d", "e"))


class Espresso(Dialect):
    name = "Quantum ESPRESSO"
    mark = r"^\s*ATOMIC_SPECIES\b"
    charge = r"\btot_charge\s*="

    def __init__(self, text: str, box: float | None) -> None:
        super().__init__(re.sub(r"!.*|^\s*#.*", "", text, flags=re.M), box)

    @property
    def is_plain(self) -> bool:
        return "{cell}" in self.text

    def frame(self, molecule: Molecule) -> Placement:
        self._check_input(molecule)
        if "{cell}" in self.text:
            if molecule.cell is None and self.box is None:
                raise BadJob('box: plane waves fill it, so give its edge, as in "10 angstrom"')
            return super().frame(molecule)
        stated = self._own_cell()
        if molecule.cell is None and self.box is None:
            return Placement(stated, np.eye(3))
        wanted = np.array(molecule.cell) if molecule.cell else super().frame(molecule).cell
        left, _, right = np.linalg.svd(wanted.T @ stated)
        turn = left @ right  # the rotation that brings the one nearest to the other
        if np.abs(wanted @ turn - stated).max() > _SAME_CELL:
            what = "engine.box" if molecule.cell is None else "the system's"
            raise BadJob(f"templates: the cell in pw.x's input is not {what}; {_ADVICE}")
        return Placement(wanted @ turn, turn)

    def placed(self, molecule: Molecule, positions: Floats, cell: Floats) -> Floats:
        if molecule.cell is None:
            check_fits(positions, cell, _ROOM)
        return super().placed(molecule, positions, cell)

    def _value(self, key: str) -> float | None:
        found = re.search(rf"(?<![\w%]){key}\s*=\s*({_NUMBER})", self.text, re.I)
        return _float(found[1]) if found else None

    def _card(self, name: str) -> tuple[str, list[list[str]]]:
        """The unit on a card's first line, and the rows of numbers under it."""
        found = re.search(
            rf"^\s*{name}\b(.*)\n((?:\s*\S*\s+[-+.\d].*(?:\n|$))*)", self.text, re.I | re.M
        )
        if not found:
            return "", []
        rows = [line.replace(",", " ").split() for line in found[2].splitlines() if line.strip()]
        return found[1].strip(" \t\r{}()").lower(), rows

    def _check_input(self, molecule: Molecule) -> None:
        if not re.search(r"\bnosym\s*=\s*\.?t", self.text, re.I):
            raise BadJob(
                "templates: pw.x would impose the symmetry of its input's atoms on every geometry; "
                "write nosym = .true. in &system"
            )
        if re.search(r"\bscf_must_converge\s*=\s*\.?f", self.text, re.I):
            raise BadJob("templates: an SCF must converge to count; remove scf_must_converge")
        if "{atoms}" not in self.text:
            rows = self._card("ATOMIC_POSITIONS")[1][: int(self._value("nat") or 10**6)]
            check_elements([row[0] for row in rows], molecule)
            if any("0" in row[4:] for row in rows):
                raise BadJob(
                    "templates: pw.x gives no force on an atom that is fixed; free them all"
                )
        for word, card in ("{cell}", "CELL_PARAMETERS"), ("{atoms}", "ATOMIC_POSITIONS"):
            if word in self.text and self._card(card)[0] != "angstrom":
                raise BadJob(f"templates: {word} is in angstrom, so write {card} angstrom")
        if "{cell}" in self.text and self._value("ibrav"):
            raise BadJob(f"templates: pw.x would not read {{cell}}; {_ADVICE}")

    def _own_cell(self) -> Floats:
        kind, edge = self._value("ibrav"), self._value("a")
        parameter = self._value(r"celldm\(\s*1\s*\)") or (edge and edge * ANGSTROM)
        if kind in _CUBIC and parameter:
            return np.asarray(parameter * _CUBIC[int(kind)])
        unit, rows = self._card("CELL_PARAMETERS")
        words = [word for row in rows[:3] for word in row]
        if kind or len(words) != 9 or not all(re.fullmatch(_NUMBER, word, re.I) for word in words):
            raise BadJob(f"templates: pesfarm cannot tell the cell in pw.x's input; {_ADVICE}")
        size = {"angstrom": ANGSTROM, "bohr": 1.0}.get(unit, parameter or 1.0)
        return np.reshape([size * _float(word) for word in words], (3, 3))
