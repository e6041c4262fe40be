"""How a fitted surface tells that it was asked for a geometry far from its data.

The first of its packed arrays holds its notes, which its kernel writes.
"""

import threading

import numpy as np

from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel
from farm.kernels.packing import floats_in
from farm.kernels.potential import Potential, predict

EXTRAPOLATED, HOLES, WHERE = range(3)  # the notes; the last geometry to blame follows the others


def blank_notes(atoms: int) -> Floats:
    return np.zeros(WHERE + 3 * atoms)


def notes_of(potential: Potential) -> Floats:
    return floats_in(potential.parameters, 0)


@kernel
def note(parameters: Floats, kind: int, place: int, x: Floats) -> None:
    """Set one bit of a note, for the `place` of `x` among four that are computed at once."""
    notes = floats_in(parameters, 0)
    flat = x.reshape(-1)
    notes[kind] = int(notes[kind]) | 1 << place
    for i in range(len(flat)):
        notes[WHERE + i] = flat[i]


class ExtrapolationMonitor:
    """Tells whether a surface has extrapolated for one thread, which has its own copy of it."""

    def __init__(self, potential: Potential) -> None:
        self._potential = potential
        self._local = threading.local()

    def __reduce__(self) -> tuple[type["ExtrapolationMonitor"], tuple[Potential]]:
        return ExtrapolationMonitor, (self._potential,)

    def reset(self) -> Potential:
        """Clear this thread's notes, and return its own copy of the potential."""
        if not hasattr(self._local, "potential"):
            copy = self._potential._replace(parameters=self._potential.parameters.copy())
            self._local.potential = copy
            self._local.notes = notes_of(copy)
        self._local.notes[:WHERE] = 0.0
        potential: Potential = self._local.potential
        return potential

    def has_extrapolated(self, place: int = 0) -> bool:
        notes = self._local.notes
        return bool((int(notes[EXTRAPOLATED]) | int(notes[HOLES])) >> place & 1)

    def geometry(self) -> Floats:
        """The last one for which it has."""
        return np.array(self._local.notes[WHERE:]).reshape(-1, 3)

    def count(self, frames: Floats) -> int:
        """For how many of these it extrapolates."""
        predict(self.reset(), frames)
        if not self._local.notes[:WHERE].any():
            return 0
        return 1 if len(frames) == 1 else sum(map(self.count, np.array_split(frames, 2)))
