"""A program behind a socket: its scratch folder, its start, and each geometry in its own axes."""

from __future__ import annotations

import hashlib
import os
import re
import secrets
import shlex
import shutil
import stat
from typing import Any, Iterable

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.digests import file_digest
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM
from farm.child.calculator import LAUNCHER, Answer, Calculator, Refusal, Traits
from farm.child.programs.sockets.cp2k import Cp2k
from farm.child.programs.sockets.dialect import Dialect, Placement
from farm.child.programs.sockets.espresso import Espresso
from farm.child.programs.sockets.lammps import Lammps
from farm.child.programs.sockets.protocol import PREFIX, Connection
from farm.child.programs.stated import filled, state_words

LARGEST_INPUT = 10**7  # bytes


def _text_of(path: str) -> str:
    """Every byte stays as it is."""
    with open(path, encoding="latin-1", newline="") as file:
        return file.read()


def dialect_of(paths: Iterable[str], box: float | None) -> Dialect:
    """A program is known by its input, since its name may be that of a wrapper."""
    texts = [_text_of(path) for path in paths if os.path.getsize(path) <= LARGEST_INPUT]
    texts = [text for text in texts if "\0" not in text]
    for kind in Cp2k, Espresso, Lammps:
        if marked := [text for text in texts if re.search(kind.mark, text, re.I | re.M)]:
            return kind("\n".join(marked), box)
    return Dialect("\n".join(texts), box)


class Client(Calculator):
    """The program starts at the first geometry, so that `check` and `submit` cost it nothing."""

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        paths = [*options["programs"], *options["templates"], *options["files"]]
        self.loaded_files = tuple((os.path.basename(path), file_digest(path)) for path in paths)
        for path, (_, digest) in zip(paths, self.loaded_files):
            if digest is None:
                raise Refusal(f"cannot read {path}")
        self.content = hashlib.sha256(repr(self.loaded_files).encode()).hexdigest()[:32]
        self._dialect = dialect_of(paths, options["given_box"])
        self._checked: Molecule | None = None
        self._running: tuple[Molecule, Placement, Connection] | None = None

    def check(self, molecule: Molecule) -> None:
        self._checked = self._checked or molecule
        if molecule != self._checked:
            raise Refusal(
                "a socket program takes its atoms from its own input, so every frame must have "
                "the same atoms, charge, spin and cell; make a job for each molecule"
            )
        self._dialect.check_charge(molecule)
        self._dialect.frame(molecule)

    def traits(self, molecule: Molecule) -> Traits:
        return Traits(tells_spins_apart=self.options["takes_spin"])

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        if self._running is None or self._running[0] != molecule:
            self._running = self._start(molecule, positions)
        _, (cell, turn), connection = self._running
        placed = self._dialect.placed(molecule, positions @ turn, cell)
        energy, derivatives = connection.exchange(placed, cell)
        self._dialect.check_result()
        # In a molecule that is held at its centre, a net force from the grid does no work.
        shares = self._dialect.shares_of_centre(molecule)
        derivatives = derivatives - np.outer(shares, derivatives.sum(axis=0))
        return Answer(energy, derivatives @ turn.T)

    def _start(
        self, molecule: Molecule, positions: Floats
    ) -> tuple[Molecule, Placement, Connection]:
        if self._running:  # for another spin state
            self._running[2].close()
        dialect = self._dialect
        address = f"pesfarm-{secrets.token_hex(8)}"
        frame = dialect.frame(molecule)
        placed = dialect.placed(molecule, positions @ frame.turn, frame.cell)
        words = {
            "address": address,
            "socket": PREFIX + address,
            "cell": dialect.cell_text(frame.cell),
            "atoms": dialect.atoms_text(molecule, placed),
            "atom_count": len(placed),
            "element_count": len(set(molecule.symbols)),
            **state_words(molecule),
        }
        _write_geometry(molecule, placed, frame.cell)
        self._copy_inputs(words)
        command = dialect.command([filled(word, words) for word in self.options["command"]])
        launcher = shlex.split(os.environ.get(LAUNCHER, ""))
        connection = Connection([*launcher, *command], address, self.options["start_timeout"])
        dialect.check_start(molecule, frame.cell)
        return molecule, frame, connection

    def _copy_inputs(self, words: dict[str, Any]) -> None:
        """Copies and not links, since a program may write to what it has read."""
        for path in self.options["templates"]:
            with open(os.path.basename(path), "w", encoding="latin-1", newline="") as copy:
                copy.write(self._dialect.edited(filled(_text_of(path), words)))
        for path in self.options["files"]:
            name = os.path.basename(path)
            shutil.copyfile(path, name)
            os.chmod(name, os.stat(path).st_mode | stat.S_IWUSR)


def _write_geometry(molecule: Molecule, positions: Floats, cell: Floats) -> None:
    with open("geometry.xyz", "w") as file:
        file.write(f"{len(positions)}\n\n{Dialect().atoms_text(molecule, positions)}\n")
    if molecule.cell is not None:
        from ase import Atoms

        atoms = Atoms(molecule.symbols, positions / ANGSTROM, cell=cell / ANGSTROM, pbc=True)
        atoms.write("geometry.gen")
