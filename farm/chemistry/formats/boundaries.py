"""Whether a file's frames are periodic, and in which cell."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from farm.basics.arrays import Floats
from farm.chemistry.cell import checked_cell, supercell_shifts, volume
from farm.chemistry.formats.xyz import MAX_ATOMS, Frame
from farm.chemistry.units import ANGSTROM

_VACUUM = 13 * ANGSTROM  # more than the longest cut-off


class Boundaries(NamedTuple):
    """What the user has said. With nothing said, a file is isolated only if it looks so."""

    is_periodic: bool | None = None
    cell: ArrayLike | None = None  # in the place of the file's, and in its unit of length
    supercell: Floats | None = None  # rows: the new vectors, in terms of the cell's
    advice: str = "Write periodic = true in [system], or periodic = false to treat it as a cluster"
    adds_vacuum: bool = False  # among periodic frames, one may be a molecule or a slab


def _with_vacuum(frame: Frame) -> Floats:
    """A cell that keeps images far apart wherever the frame does not repeat."""
    given = np.empty((0, 3)) if frame.cell is None else frame.cell
    free = np.linalg.svd(np.vstack([given, np.zeros(3)]))[2][len(given) :]
    return np.vstack([given, (np.ptp(frame.positions @ free.T, axis=0) + _VACUUM)[:, None] * free])


def in_its_cell(frame: Frame, boundaries: Boundaries) -> Frame:
    """A periodic frame with the cell that it is to have. Raises ValueError."""
    if frame.flaw:
        raise ValueError(f"{frame.flaw}, so it is no whole crystal structure")
    if boundaries.cell is not None:
        cell = checked_cell(boundaries.cell, frame.unit)
    elif boundaries.adds_vacuum:
        cell = checked_cell(_with_vacuum(frame))
    elif frame.cell is None:
        raise ValueError("it has no periodic cell; give one as `cell` in [system]")
    elif len(frame.cell) < 3:
        raise ValueError(
            f"it is periodic along only {len(frame.cell)} of its vectors; give a `cell` in "
            "[system] that leaves enough vacuum along the others"
        )
    else:
        cell = checked_cell(frame.cell)
    frame = dataclasses.replace(frame, cell=cell)
    return frame if boundaries.supercell is None else _repeated(frame, cell, boundaries.supercell)


def _repeated(frame: Frame, cell: Floats, matrix: Floats) -> Frame:
    """The file's own atoms come first, and so keep their numbers."""
    if (copies := round(volume(matrix))) * len(frame.names) > MAX_ATOMS:
        atoms = copies * len(frame.names)
        raise ValueError(f"its supercell would have {atoms:,} atoms; the limit is {MAX_ATOMS:,}")
    return dataclasses.replace(
        frame,
        names=frame.names * copies,
        positions=np.reshape(supercell_shifts(cell, matrix)[:, None] + frame.positions, (-1, 3)),
        charge=frame.charge and copies * frame.charge,
        multiplicity=frame.multiplicity and 1 + copies * (frame.multiplicity - 1),
        cell=matrix @ cell,
        moments=None if frame.moments is None else np.tile(frame.moments, (copies, 1)),
    )
