"""The protocol carries positions and a cell. Each program has its own ideas of where they lie."""

from __future__ import annotations

import re
from typing import Iterable, NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.elements import is_element
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM
from farm.child.calculator import BadJob, Refusal

USUAL_BOX = 100.0  # bohr
_STRAYED, _LOST = 1.1, 1.49  # cells from the origin
_BOND = 3.0  # bohr


class Placement(NamedTuple):
    """The program's axes."""

    cell: Floats
    turn: Floats  # positions @ turn are in them


def triangular(cell: Floats) -> Placement:
    """The cell as i-PI would send it, which many clients count on.

    Its first vector lies along x, and its second in the xy plane. A left-handed cell is negated.
    """
    turn, upper = np.linalg.qr(cell.T * np.sign(np.linalg.det(cell)))
    signs = np.sign(np.diag(upper))
    return Placement(upper.T * signs, turn * signs)


def _near_the_cell(positions: Floats, cell: Floats) -> Floats:
    """Bring back the atoms that have strayed, since a program may look in few cells for images.

    Some clients need whole molecules, so an atom goes along with an earlier one that is bonded.
    """
    fractions = positions @ np.linalg.inv(cell)
    if np.abs(fractions).max() < _STRAYED:
        return positions
    steps = np.where(np.abs(fractions) < _STRAYED, 0, np.rint(fractions))
    for atom in range(1, len(positions)):
        apart = np.linalg.norm(positions[:atom] - positions[atom], axis=1)
        bonded = steps[apart.argmin()]
        if apart.min() < _BOND and np.abs(fractions[atom] - bonded).max() < _LOST:
            steps[atom] = bonded
    return np.asarray(positions - steps @ cell)


def numbers(lengths: Iterable[float]) -> str:
    """In angstrom."""
    return " ".join(f"{length / ANGSTROM:.12f}" for length in lengths)


def check_elements(labels: list[str], molecule: Molecule) -> None:
    """For an input that lists its atoms, with labels such as Fe1 or O_a."""
    if len(labels) != len(molecule.symbols):
        raise BadJob(
            f"templates: the input lists {len(labels)} atoms, but the system has "
            f"{len(molecule.symbols)}; write {{atoms}} in the place of the list"
        )
    for number, (label, symbol) in enumerate(zip(labels, molecule.symbols), start=1):
        letters = re.split("[^A-Za-z]", label)[0].capitalize()
        if not letters.startswith(symbol) or (letters != symbol and is_element(letters)):
            raise BadJob(
                f"templates: atom {number} is {label} in the input, but {symbol} in the system; "
                "write {atoms} in the place of the list"
            )


def check_fits(positions: Floats, cell: Floats, margin: float) -> None:
    """Raise unless a molecule leaves so much room between itself and its images."""
    inverse = np.linalg.inv(cell)
    room = (1 - np.ptp(positions @ inverse, axis=0)) / np.linalg.norm(inverse, axis=0)
    if room.min() < margin:
        raise Refusal(
            f"the molecule leaves only {room.min() / ANGSTROM:.1f} angstrom of its box empty; "
            "give it a larger one, in engine.box or in the program's input"
        )


class Dialect:
    """Any client. `text` is the program's input, and `box` the job's, if that gives one."""

    name = ""
    mark = ""  # a pattern that only this program's input has
    charge = r"^\s*Charge\s*="  # one that stands before the system's charge, here as in DFTB+

    def __init__(self, text: str = "", box: float | None = None) -> None:
        self.text = text
        self.box = box

    @property
    def is_plain(self) -> bool:
        """Whether the program is sent just what any other would be."""
        return not self.name

    def check_charge(self, molecule: Molecule) -> None:
        found = re.search(self.charge + r"\s*([-+]?\d+)(\.0*)?(?![.\d])", self.text, re.I | re.M)
        if found and int(found[1]) != molecule.charge:
            raise BadJob(
                f"templates: the input states a charge of {found[1]}, but the system has "
                f"{molecule.charge}; give it in [system], and write {{charge}} in the input"
            )

    def frame(self, molecule: Molecule) -> Placement:
        """Raises BadJob if the program's input is not one for this molecule."""
        if molecule.cell is None:
            return Placement((self.box or USUAL_BOX) * np.eye(3), np.eye(3))
        return triangular(np.array(molecule.cell))

    def placed(self, molecule: Molecule, positions: Floats, cell: Floats) -> Floats:
        """Where the program needs the atoms, which are in its axes already."""
        return positions if molecule.cell is None else _near_the_cell(positions, cell)

    def shares_of_centre(self, molecule: Molecule) -> Floats:
        """Each atom's weight in a centre that `placed` holds fixed. They are 0 if it holds none."""
        return np.zeros(len(molecule.symbols))

    def cell_text(self, cell: Floats) -> str:
        return "\n".join(map(numbers, cell))

    def atoms_text(self, molecule: Molecule, positions: Floats) -> str:
        return "\n".join(f"{symbol} {numbers(x)}" for symbol, x in zip(molecule.symbols, positions))

    def edited(self, template: str) -> str:
        """A template with whatever this program needs besides."""
        return template

    def command(self, words: list[str]) -> list[str]:
        return words

    def check_start(self, molecule: Molecule, cell: Floats) -> None:
        """Called once the program has connected."""

    def check_result(self) -> None:
        """Raise if the program's own output disowns the result that it has just sent."""
