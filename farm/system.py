"""A molecule, or a model system, at one geometry."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from ase.data import atomic_numbers
from numpy.typing import ArrayLike

from farm.arrays import Floats
from farm.child.calculator import Molecule
from farm.elements import is_element, isotope
from farm.errors import InputError
from farm.units import ANGSTROM, EV

if TYPE_CHECKING:
    from ase import Atoms

PARTICLE = "X"  # the symbol of a model system's particles


class System:
    """Symbols, positions (bohr), masses (electron masses), charge and spin multiplicity.

    Masses default to the most abundant isotopes, and the multiplicity to the lowest possible.
    """

    def __init__(
        self,
        symbols: Sequence[str],
        positions: ArrayLike,
        *,
        masses: ArrayLike | None = None,
        charge: int = 0,
        multiplicity: int | None = None,
    ) -> None:
        self.symbols = tuple(str(symbol) for symbol in symbols)
        self.positions: Floats = np.array(positions, dtype=float, order="C")
        self.is_model = set(self.symbols) == {PARTICLE}
        atoms = len(self.symbols)
        shapes = [(atoms, d) for d in ((1, 2, 3) if self.is_model else (3,))]
        if not atoms or self.positions.shape not in shapes:
            raise InputError(f"positions have shape {self.positions.shape}, not {shapes[-1]}")
        if not np.isfinite(self.positions).all():
            raise InputError("a position is not a finite number")
        for symbol in () if self.is_model else self.symbols:
            if not is_element(symbol):
                raise InputError(f"'{symbol}' is not an element")
        if masses is None:
            masses = [1.0 if self.is_model else isotope(symbol)[1] for symbol in self.symbols]
        self.masses: Floats = np.array(masses, dtype=float)
        if self.masses.shape != (atoms,) or not (self.masses > 0).all():
            raise InputError(f"expected {atoms} positive masses, one for each atom")
        self.charge = int(charge)
        self.multiplicity = 1 if self.is_model else self._possible(multiplicity)

    def _possible(self, multiplicity: int | None) -> int:
        electrons = sum(atomic_numbers[symbol] for symbol in self.symbols) - self.charge
        if electrons < 0:
            raise InputError(f"a charge of {self.charge} leaves fewer than no electrons")
        if multiplicity is None:
            return int(1 + electrons % 2)
        if not 1 <= multiplicity <= electrons + 1 or (electrons + multiplicity) % 2 == 0:
            raise InputError(
                f"multiplicity {multiplicity} is impossible with {electrons} electrons (charge "
                f"{self.charge}); set the charge, or a multiplicity such as {1 + electrons % 2}"
            )
        return int(multiplicity)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        charge: int | None = None,
        multiplicity: int | None = None,
    ) -> System:
        """The first frame of a geometry file."""
        from farm.inputs.geometry import read_systems

        return read_systems(Path(path), charge, multiplicity, [])[0]

    @property
    def molecule(self) -> Molecule:
        """All that an engine sees, apart from the positions."""
        return Molecule(self.symbols, self.charge, self.multiplicity, self.positions.shape[1])

    @property
    def state(self) -> dict[str, int]:
        """The charge and multiplicity, as geometry files state them."""
        return {"charge": self.charge, "multiplicity": self.multiplicity}

    def to_atoms(self) -> Atoms:
        """This geometry as ASE atoms, in ASE's units."""
        from ase import Atoms

        return Atoms(self.symbols, positions=spatial(self.positions, self.is_model))

    def __repr__(self) -> str:
        return f"<System {''.join(self.symbols)}, charge {self.charge}>"


def spatial(positions: Floats, is_model: bool) -> Floats:
    """Positions as files hold them: in three dimensions, and in angstrom for molecules."""
    padded = np.zeros((*positions.shape[:-1], 3))
    padded[..., : positions.shape[-1]] = positions if is_model else positions / ANGSTROM
    return padded


def extxyz_frame(
    symbols: Sequence[str],
    positions: Floats,
    info: Mapping[str, object],
    energy: float | None = None,
    gradient: Floats | None = None,
) -> str:
    """One frame of an extended XYZ file. Molecules are written in ASE's units, eV and angstrom."""
    is_model = symbols[0] == PARTICLE
    per_energy, per_length = (1.0, 1.0) if is_model else (1 / EV, 1 / ANGSTROM)
    columns, properties = [spatial(positions, is_model)], "species:S:1:pos:R:3"
    if gradient is not None:
        columns.append(spatial(-gradient * per_energy / per_length, is_model=True))
        properties += ":forces:R:3"
    values = dict(info) | ({} if energy is None else {"energy": float(energy) * per_energy})
    comment = " ".join([f"Properties={properties}", *(f"{k}={v}" for k, v in values.items())])
    lines = [
        f"{symbol:<2}" + "".join(f" {number:18.12f}" for number in row)
        for symbol, row in zip(symbols, np.hstack(columns), strict=True)
    ]
    return "\n".join([str(len(lines)), comment, *lines, ""])
