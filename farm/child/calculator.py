"""What an engine process expects of the calculator that it hosts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Callable, NamedTuple

import numpy as np

from farm.chemistry.molecule import Molecule

if TYPE_CHECKING:
    from farm.basics.arrays import Floats

DIFFERENCE_STEP = 2e-3  # bohr
LAUNCHER = "PESFARM_LAUNCHER"  # the variable with the command that starts a worker's MPI ranks


class Answer(NamedTuple):
    energy: Any
    gradient: Any = None
    orbitals: bytes | None = None  # handed back with the same walker's next geometry
    details: dict[str, Any] | None = None  # stored as JSON beside the result


class Traits(NamedTuple):
    """What an engine process knows of how it will treat a molecule."""

    has_gradient: bool = True  # or else the coordinator farms displaced energies
    gradient_error: float = 2e-5  # how far a sound gradient may be from the energy's derivative
    takes_batches: bool = False
    tells_spins_apart: bool = False  # so that a singlet can be compared with its triplet
    memory: float = 0.0  # about the most bytes that one task takes, if that is known


class Refusal(Exception):
    """A failure whose message says it all, so that no traceback is shown."""


class NotConverged(Refusal):
    """The settings are sound, but an iteration failed at this geometry."""


class BadJob(Refusal):
    """The job itself is at fault, so that neither a retry nor another geometry would help."""


class Calculator:
    """Geometry in; energy and gradient out. All in atomic units."""

    version = ""  # of the program behind it
    content = ""  # a digest of the user's files that it loaded
    loaded_files: Any = ()  # their names and digests
    takes_batches = False  # `many` is far cheaper than a call for each geometry

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        self.options = options
        self.threads = threads

    def check(self, molecule: Molecule) -> None:
        """Raise if this molecule can never be computed, without computing anything."""

    def traits(self, molecule: Molecule) -> Traits:
        """It is called after `check`."""
        return Traits(takes_batches=self.takes_batches)

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        raise NotImplementedError

    def many(self, molecule: Molecule, positions: Floats, gradient: bool) -> list[Answer]:
        """A whole batch in one call, for a calculator whose traits say that it takes one."""
        raise NotImplementedError

    def take(self, packed: bytes) -> bytes:
        """A task that is no geometry, for a calculator that exists to do such tasks."""
        raise NotImplementedError


def in_a_row(molecule: Molecule) -> Floats:
    """Some harmless positions, for checks that need a geometry but compute nothing."""
    return np.array([[3.0 * atom, 0.0, 0.0] for atom in range(len(molecule.symbols))])


def displaced(positions: Floats, multiples: tuple[int, ...]) -> Floats:
    """Geometries with each coordinate in turn moved by each multiple of the step."""
    moved = np.tile(positions.ravel(), (positions.size, len(multiples), 1))
    for coordinate, rows in enumerate(moved):
        rows[:, coordinate] += np.multiply(multiples, DIFFERENCE_STEP)
    return moved.reshape(-1, *positions.shape)


def differences(energies: Callable[[Floats], Any], positions: Floats) -> Floats:
    """The gradient by fourth-order central differences. `energies` takes a batch of geometries."""
    a, b, c, d = np.reshape(energies(displaced(positions, (-2, 2, -1, 1))), (-1, 4)).T
    return np.reshape((a - b - 8 * c + 8 * d) / (12 * DIFFERENCE_STEP), positions.shape)
