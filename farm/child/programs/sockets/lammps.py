"""LAMMPS. It centres its box on the origin, and computes on with whatever atoms it has not lost."""

from __future__ import annotations

import re

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM
from farm.child.calculator import BadJob
from farm.child.programs.sockets.dialect import Dialect, Placement, check_fits, numbers
from farm.child.programs.stated import PLACEHOLDER

_REPORT = "pesfarm-lammps.txt"  # what LAMMPS says of itself, once it has read its input
_MASSES = "pesfarm-masses.txt"
_ROOM = 5 * ANGSTROM  # between a molecule and its image, or across a slab's vacuum
_LENGTHS = {"electron": 1.0, "nano": 10 * ANGSTROM}  # by `units`, where it is not angstrom
_MOVES_ATOMS = r"setforce|aveforce|nve|nvt|np[th]|rigid|langevin|shake|rattle|move|deform|recenter"


def _least_tilted(cell: Floats) -> Floats:
    """The same lattice with no tilt over half a box, which is all that older versions take."""
    cell = cell.copy()
    for vector, along in (2, 1), (2, 0), (1, 0):
        cell[vector] -= np.rint(cell[vector, along] / cell[along, along]) * cell[along]
    return np.where(np.abs(cell) < 1e-9, 0.0, cell)


class Lammps(Dialect):
    name = "LAMMPS"
    mark = r"^[ \t]*fix\s+\S+\s+\S+\s+ipi\b"

    def __init__(self, text: str, box: float | None) -> None:
        super().__init__(text, box)
        self._is_periodic = np.ones(3, bool)  # along each vector, by the input's `boundary`

    def frame(self, molecule: Molecule) -> Placement:
        cell, turn = super().frame(molecule)
        return Placement(_least_tilted(cell), turn)

    def placed(self, molecule: Molecule, positions: Floats, cell: Floats) -> Floats:
        """Within the box: wrapped along the vectors that repeat, and centred along the others."""
        corner = -np.diag(cell) / 2
        fractions = (positions - corner) @ np.linalg.inv(cell)
        centred = fractions - (fractions.min(axis=0) + fractions.max(axis=0)) / 2 + 0.5
        if molecule.cell is None:
            check_fits(positions, cell, _ROOM)
            return np.asarray(corner + centred @ cell)
        for axis in np.flatnonzero(~self._is_periodic).tolist():
            centred[:, axis] = _slab(fractions[:, axis], cell, axis)
        return np.asarray(corner + np.where(self._is_periodic, fractions % 1, centred) @ cell)

    def cell_text(self, cell: Floats) -> str:
        """The arguments of a `prism` region."""
        bounds = np.outer(np.diag(cell), [-0.5, 0.5]).ravel()
        return numbers([*bounds, cell[1, 0], cell[2, 0], cell[2, 1]])

    def atoms_text(self, molecule: Molecule, positions: Floats) -> str:
        """Types count the elements in the order in which the system first has them."""
        elements = list(dict.fromkeys(molecule.symbols))
        return "\n".join(
            f"create_atoms {1 + elements.index(symbol)} single {numbers(x)} remap yes units box"
            for symbol, x in zip(molecule.symbols, positions)
        )

    def edited(self, template: str) -> str:
        """LAMMPS reports just before it runs, whatever variables and files its input has used."""
        if not (fix := re.search(self.mark, template, re.M)):
            return template
        run = re.compile(r"^[ \t]*run\b", re.M).search(template, fix.end())
        at = run.start() if run else fix.start()
        report = f"info system fixes out overwrite {_REPORT}\n"
        masses = f"write_dump all custom {_MASSES} mass modify sort id\n"
        return template[:at] + report + masses + template[at:]

    def check_start(self, molecule: Molecule, cell: Floats) -> None:
        try:
            with open(_REPORT) as file:
                report = file.read()
        except FileNotFoundError:
            raise BadJob("templates: list the input that has `fix ipi` there") from None

        def value(key: str) -> str:
            found = re.search(rf"^{key}\s*=\s*([^\n]*)", report, re.M)
            return found[1].strip() if found else ""

        if (atoms := int(value("Atoms").split(",")[0])) != len(molecule.symbols):
            raise BadJob(
                f"templates: LAMMPS has {atoms} atoms, but the system has {len(molecule.symbols)}; "
                "write {atoms} to create them"
            )
        _check_masses(molecule, np.loadtxt(_MASSES, skiprows=9, ndmin=1))
        if value("Units") == "lj":
            raise BadJob("templates: LAMMPS's reduced units have no size; write `units metal`, say")
        if value("Units") in _LENGTHS and {"cell", "atoms"} & set(PLACEHOLDER.findall(self.text)):
            raise BadJob(
                "templates: {cell} and {atoms} are in angstrom; write `units metal` or `real`"
            )
        if mover := re.search(rf"style = (({_MOVES_ATOMS})[^,\s]*)", report):
            raise BadJob(
                f"templates: `fix {mover[1]}` would move atoms or change their forces; remove it"
            )
        if np.tril(cell, -1).any() and "Triclinic" not in report:
            raise BadJob(
                "templates: the cell is tilted, and LAMMPS's box is orthogonal; write "
                "`region box prism {cell}`, or `change_box all triclinic`"
            )
        unit = _LENGTHS.get(value("Units"), ANGSTROM)
        edges = unit * np.array(value(r"\w+ box").split(" x "), float)
        is_resized = not np.allclose(edges, np.diag(cell), rtol=0.02)
        is_reset = re.search(self.mark + r"[^#\n]*\breset\b", self.text, re.M)
        if value("Kspace style") != "none" and is_resized and not is_reset:
            raise BadJob(
                "templates: LAMMPS sets its long-range sum up for the box in its input, which is "
                "not the one that it is sent; write `region box prism {cell}`, or set engine.box"
            )
        self._is_periodic = np.array([kind[0] == "p" for kind in value("Boundaries").split()])


def _check_masses(molecule: Molecule, masses: Floats) -> None:
    """A type's mass is the one sign of its element. Any will do but another element's here."""
    from ase.data import atomic_masses, atomic_numbers

    usual = {symbol: atomic_masses[atomic_numbers[symbol]] for symbol in molecule.symbols}
    if len(set(masses)) == 1:
        return
    for number, (symbol, mass) in enumerate(zip(molecule.symbols, masses), start=1):
        nearest = min(usual, key=lambda symbol: abs(usual[symbol] - mass))
        if nearest != symbol and abs(usual[nearest] - mass) < 0.1:
            raise BadJob(
                f"templates: atom {number} is {symbol}, but its type in LAMMPS has the mass of "
                f"{nearest}. With {{atoms}}, the types are {', '.join(usual)}, in that order"
            )


def _slab(fractions: Floats, cell: Floats, axis: int) -> Floats:
    """Along a vector that LAMMPS does not repeat, the widest gap goes to the edges of the box."""
    ordered = np.sort(fractions % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    if gaps.max() / np.linalg.norm(np.linalg.inv(cell)[:, axis]) < _ROOM:
        raise BadJob(
            f"templates: the system repeats along vector {axis + 1} with under 5 angstrom of "
            "vacuum, and LAMMPS's `boundary` is not periodic there; write `boundary p p p`"
        )
    return np.asarray((fractions - ordered[gaps.argmax()] - gaps.max() / 2) % 1)
