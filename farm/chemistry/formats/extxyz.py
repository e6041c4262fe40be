"""Writing extended XYZ."""

from collections.abc import Mapping, Sequence

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.elements import PARTICLE
from farm.chemistry.molecule import Molecule
from farm.chemistry.units import ANGSTROM, EV


def spatial(positions: Floats, is_model: bool) -> Floats:
    """Positions as files hold them: in three dimensions, and in angstrom for molecules."""
    padded = np.zeros((*positions.shape[:-1], 3))
    padded[..., : positions.shape[-1]] = positions if is_model else positions / ANGSTROM
    return padded


def header(molecule: Molecule) -> dict[str, object]:
    """What a frame's comment says of the system: its charge, its spin and any cell."""
    info: dict[str, object] = {"charge": molecule.charge, "multiplicity": molecule.multiplicity}
    if molecule.cell is not None:
        numbers = " ".join(f"{component:.12f}" for component in np.ravel(molecule.cell) / ANGSTROM)
        info |= {"Lattice": f'"{numbers}"', "pbc": '"T T T"'}
    return info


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
    columns = [spatial(positions, is_model)]
    properties = "species:S:1:pos:R:3"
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
