"""What is asked of the farm, and what comes back. All in atomic units."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.errors import EvaluationError, InputError, RunError
from farm.chemistry.formats.extxyz import extxyz_frame, header
from farm.chemistry.molecule import Molecule
from farm.chemistry.system import System

SIDE = -1  # the level of a request for a driver's side program


class Request(NamedTuple):
    """Geometries that can be computed at the same time."""

    positions: Floats  # (geometries, atoms, dimensions)
    gradients: bool = True
    may_fail: bool = False  # failures come back as NaN, and do not end the run
    slots: Sequence[int] | None = None  # whose orbitals each continues; by default 0, 1, 2, ...
    system: System | None = None  # another molecule than the job's own
    level: int | None = None  # a place on the job's ladder or SIDE, and not its engine


@dataclass
class Results:
    """The answers to a request, in its order."""

    energies: Floats
    gradients: Floats  # empty unless they were asked for
    errors: dict[int, str] = field(default_factory=dict)
    details: dict[int, dict[str, Any]] = field(default_factory=dict)  # such as s_squared
    seconds: float = 0.0  # that the workers took, now or for the cache


class Batch:
    """A request on its way through the farm."""

    __slots__ = (
        "missing", "molecule", "orbitals", "owner", "partly", "program", "refusal", "request",
        "results",
    )  # fmt: skip

    def __init__(
        self,
        molecule: Molecule,
        request: Request,
        orbitals: dict[int, bytes] | None = None,
        owner: Any = None,
    ) -> None:
        positions = np.ascontiguousarray(request.positions, dtype=float)
        shape = (len(molecule.symbols), molecule.dimensions)
        if positions.shape[1:] != shape:
            raise InputError(f"each geometry must have shape {shape}, not {positions.shape[1:]}")
        if not np.isfinite(positions).all():
            raise EvaluationError("a position is not a finite number; is the time step too long?")
        self.molecule = molecule
        self.orbitals = orbitals
        self.owner = owner
        self.partly = 0.0  # the sum of the finished shares of the geometries that are missing
        self.program = 0  # the number of the one that computes it
        self.request = request._replace(positions=positions)
        self.refusal: str | None = None  # why the engine can never do this job
        self.missing = count = len(positions)
        gradients = np.empty((count if request.gradients else 0, *shape))
        self.results = Results(np.empty(count), gradients)

    def slot(self, index: int) -> int:
        return index if self.request.slots is None else self.request.slots[index]

    def fill(
        self, index: int, energy: float, gradient: bytes | None, details: dict[str, Any] | None
    ) -> None:
        self.results.energies[index] = energy
        if self.request.gradients:
            assert gradient is not None
            self.results.gradients[index].flat = np.frombuffer(gradient)
        if details:
            self.results.details[index] = details
        self.missing -= 1

    def fail(self, index: int, message: str) -> None:
        self.results.energies[index] = self.results.gradients[index : index + 1] = np.nan
        self.results.errors[index] = message
        self.missing -= 1

    def outcome(self) -> Results:
        """The results of a finished batch. Raises if one failed that may not."""
        if self.refusal:
            raise InputError(f"engine: {self.refusal}")
        if self.results.errors and not self.request.may_fail:
            raise EvaluationError(next(iter(self.results.errors.values())))
        return self.results


def failure_at(molecule: Molecule, positions: Floats, cause: str) -> str:
    """The message of a failed evaluation, with its geometry as extended XYZ."""
    frame = extxyz_frame(molecule.symbols, positions, header(molecule))
    return f"{cause}\nThe geometry:\n{frame.rstrip()}"


def note_files(known: dict[str, str], read: dict[str, str]) -> bool:
    """Add the digests of files that a user's code has read. Returns whether any is new."""
    before = len(known)
    for name, digest in read.items():
        if known.setdefault(name, digest) != digest:
            raise RunError(f"{name} was read during the run, and has changed since")
    return len(known) > before
