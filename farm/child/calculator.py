"""What an engine process expects of the calculator that it hosts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Callable, NamedTuple

import numpy as np

from farm.chemistry.molecule import Molecule

if TYPE_CHECKING:
    from farm.basics.arrays import Floats

DIFFERENCE_STEP = 2e-3  # bohr


class Answer(NamedTuple):
    energy: Any
    gradient: Any = None
    orbitals: bytes | None = None  # handed back with the same walker's next geometry
    details: dict[str, Any] | None = None  # stored as JSON beside the result


class Refusal(Exception):
    """A failure whose message says it all, so that no traceback is shown."""


class Calculator:
    """Geometry in; energy and gradient out. All in atomic units."""

    version = ""  # of the program behind it
    content = ""  # a digest of the user's files that it loaded

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        self.options = options
        self.threads = threads

    def check(self, molecule: Molecule) -> None:
        """Raise if this molecule can never be computed, without computing anything."""

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        raise NotImplementedError


def in_a_row(molecule: Molecule) -> Floats:
    """Some harmless positions, for checks that need a geometry but compute nothing."""
    return np.array([[3.0 * atom, 0.0, 0.0] for atom in range(len(molecule.symbols))])


def differences(energy: Callable[[Floats], float], positions: Floats) -> Floats:
    """The gradient by fourth-order central differences."""
    gradient = np.zeros(positions.shape)
    for index in np.ndindex(*positions.shape):
        for steps, weight in ((-2, 1), (2, -1), (-1, -8), (1, 8)):
            moved = positions.copy()
            moved[index] += steps * DIFFERENCE_STEP
            gradient[index] += weight * energy(moved)
    return gradient / (12 * DIFFERENCE_STEP)
