"""A molecule, or a model system, at one geometry."""

from __future__ import annotations

import copy
import functools
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from ase.data import atomic_numbers
from numpy.typing import ArrayLike

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.cell import checked_cell, lattice
from farm.chemistry.elements import PARTICLE, is_element, isotope
from farm.chemistry.formats.boundaries import Boundaries
from farm.chemistry.formats.extxyz import spatial
from farm.chemistry.formats.frames import each_frame, read_frames
from farm.chemistry.formats.xyz import Frame
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM

if TYPE_CHECKING:
    from ase import Atoms

_SLIGHT = 0.3  # Bohr magnetons: a moment this small is polarisation, and no spin of its own
_NONMETALS = "B Si Sb As P N H Te Se S I Br Cl O F"  # in IUPAC's order, after any metal


def formula_of(symbols: Sequence[str]) -> str:
    counts = Counter(symbols)
    last = _NONMETALS.split()
    if "C" in counts:
        last = ["C", "H", *last]
    order = sorted(
        counts, key=lambda symbol: (last.index(symbol) if symbol in last else -1, symbol)
    )
    return "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in order)


class System:
    """Symbols, positions (bohr), masses (electron masses), charge and spin multiplicity.

    Masses default to the most abundant isotopes, and the multiplicity to the lowest possible.
    With a `cell` of three vectors or three lengths (bohr) the system is periodic, and may have a
    multiplicity of 1 whatever its electrons, as a metal does.
    """

    def __init__(
        self,
        symbols: Sequence[str],
        positions: ArrayLike,
        *,
        masses: ArrayLike | None = None,
        charge: int = 0,
        multiplicity: int | None = None,
        cell: ArrayLike | None = None,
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
        try:
            self.cell = None if cell is None else checked_cell(cell)
        except ValueError as error:
            raise InputError(str(error)) from None
        if self.is_model and self.cell is not None:
            raise InputError("a model system cannot have a cell")
        self.charge = int(charge)
        self.multiplicity = 1 if self.is_model else self._possible(multiplicity)
        self.moments: Floats | None = None  # each atom's magnetic moment, if its file gives them
        self.is_spin_assumed = False  # it is a molecule from a file, and a singlet by default
        self._is_trial: bool | None = None

    @property
    def electrons(self) -> int:
        return sum(atomic_numbers[symbol] for symbol in self.symbols) - self.charge

    def _possible(self, multiplicity: int | None) -> int:
        electrons = self.electrons
        if electrons < 0:
            raise InputError(f"a charge of {self.charge} leaves fewer than no electrons")
        if self.cell is not None and multiplicity in (None, 1):
            return 1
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
        periodic: bool | None = None,
    ) -> System:
        """The first frame of a geometry file. With `periodic`, it has the file's cell."""
        return read_systems(Path(path), charge, multiplicity, [], None, Boundaries(periodic))[0]

    @property
    def molecule(self) -> Molecule:
        """All that an engine sees, apart from the positions."""
        cell = None if self.cell is None else tuple(map(tuple, self.cell.tolist()))
        moments = None if self.moments is None else tuple(self.moments.tolist())
        state = (self.charge, self.multiplicity)
        dimensions = self.positions.shape[1]
        return Molecule(self.symbols, *state, dimensions, cell, moments, self._is_trial)

    @property
    def has_magnetic_order(self) -> bool:
        """Whether the moments say more than the multiplicity: in a cell, or where they oppose."""
        if self.moments is None:
            return False
        return self.cell is not None or self.moments.min() < -_SLIGHT < _SLIGHT < self.moments.max()

    def trial_triplet(self) -> System:
        """This system with two electrons unpaired, for a comparison of their energies."""
        triplet = copy.copy(self)
        triplet.multiplicity = 3
        triplet._is_trial = True
        return triplet

    @functools.cached_property
    def lattice(self) -> Floats:
        """The boundary conditions, as kernels take them."""
        return lattice(self.cell)

    @property
    def state(self) -> dict[str, int]:
        """The charge and multiplicity, as geometry files state them."""
        return {"charge": self.charge, "multiplicity": self.multiplicity}

    @functools.cached_property
    def formula(self) -> str:
        """With any charge, as in "NH3", "CaCO3" or "H5O2(+)". Empty for a model."""
        if self.is_model:
            return ""
        size = abs(self.charge) if abs(self.charge) > 1 else ""
        charge = f"({size}{'+' if self.charge > 0 else '-'})" if self.charge else ""
        return formula_of(self.symbols) + charge

    def to_atoms(self) -> Atoms:
        """This geometry as ASE atoms, in ASE's units."""
        from ase import Atoms

        box = {} if self.cell is None else {"cell": self.cell / ANGSTROM, "pbc": True}
        return Atoms(self.symbols, positions=spatial(self.positions, self.is_model), **box)

    def __repr__(self) -> str:
        return f"<System {''.join(self.symbols)}, charge {self.charge}>"


def _moments_of(frame: Frame, multiplicity: int | None) -> Floats | None:
    """The file's moments, unless they are all zero or a given multiplicity overrides them."""
    if frame.moments is None or not frame.moments.any():
        return None
    if frame.moments.shape[1] > 1:
        raise ValueError(
            "its magnetic moments are vectors, which no engine is given; write "
            "magnetic_moments = false in [system] to leave them out"
        )
    moments = frame.moments[:, 0]
    return None if multiplicity and abs(abs(moments.sum()) + 1 - multiplicity) > 0.5 else moments


def read_systems(
    path: Path,
    charge: int | None,
    multiplicity: int | None,
    notes: list[str],
    unit: float | None = None,
    boundaries: Boundaries = Boundaries(),  # noqa: B008
    with_moments: bool = True,
) -> list[System]:
    """Every frame of a file. A given charge, multiplicity or unit overrides the file's."""

    def system_of(frame: Frame) -> System:
        symbols, masses = zip(*map(isotope, frame.names), strict=True)
        cell = frame.cell if boundaries.is_periodic else None
        has_own_charge = charge in (None, frame.charge or 0)  # or else its spin is another's too
        given = multiplicity or (frame.multiplicity if has_own_charge else None)
        is_magnetic = with_moments and (has_own_charge or given or cell is not None)
        moments = _moments_of(frame, given) if is_magnetic else None
        if moments is not None and cell is None:
            given = 1 + round(abs(moments.sum()))
        # An odd electron count must be declared: more often it is an ion's forgotten charge.
        system = System(
            symbols,
            frame.positions,
            masses=masses,
            charge=(frame.charge or 0) if charge is None else charge,
            multiplicity=given or 1,
            cell=cell,
        )
        system.moments = moments
        system.is_spin_assumed = given is None and cell is None and system.electrons > 0
        return system

    return each_frame(path, read_frames(path, unit, notes, boundaries), system_of)
