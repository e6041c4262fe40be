"""What the growth loop asks of a guide that fits itself, and of a driver."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.chemistry.points import Points
from farm.kernels.potential import Potential, predict
from farm.runs.live import Run
from farm.runs.results import GuideWork, Value


class Round(NamedTuple):
    """A request to a driver for frames like those that it will visit."""

    guide: Potential
    number: int  # later rounds may go further, on a better guide
    frames: int  # about so many
    # Geometries that earlier rounds reached, to go on from in short runs. None if the guide is so
    # quick that every round can make long runs from the job's own geometry.
    starts: Floats | None = None


Explorer = Callable[[Run, Round], Floats]


class Learner(Protocol):
    batches: list[int]  # the points to farm in each round
    results: dict[str, Value]

    def begin(self, run: Run) -> int:
        """Take in any earlier points, and return the number of the first round."""

    def frames(self, run: Run, explore: Explorer, number: int) -> Floats:
        """The round's geometries for the engine."""

    def choose(self, run: Run, frames: Floats, count: int) -> Floats:
        """So many of these frames, which are in random order, for the engine."""

    def add(self, run: Run, points: Points) -> bool:
        """Take in fresh points. Returns whether they were predicted well enough to stop."""

    def will_go_on(self) -> bool:
        """Whether the next round is so unlikely to be the last that another is worth beginning."""

    def freeze(self, run: Run) -> Potential:
        """The guide as it stands, which is saved and stays the same in a resumed run."""

    def with_half_the_points(self, run: Run) -> Potential | None:
        """A poorer fit than the frozen one. None if the form of the fit is what limits it."""

    def work(self, evaluations: int, walkers: int) -> GuideWork:
        """With the fits' cost added to that of so many evaluations."""


def evenly(frames: Floats, most: int) -> Floats:
    """At most so many frames, evenly spaced."""
    places = np.linspace(0, len(frames) - 1, min(most, len(frames)))
    return np.asarray(frames[places.round().astype(int)])


def extents(frames: Floats) -> Floats:
    """Each frame's greatest width along an axis. It is NaN if a position is."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.ptp(frames, axis=1).max(axis=1))


def errors_on(
    guide: Potential, points: Points, is_shifted: bool = False, natural: bool = False
) -> dict[str, Value]:
    """Root mean squares. A guide that `is_shifted` has its own zero of energy."""
    energies, gradients = predict(guide, points.positions)
    errors = energies - points.energies
    errors -= errors.mean() if is_shifted else 0.0
    size, unit = units.shown("kcal/mol", natural)
    found = {"guide_rms_energy": Value(np.sqrt(np.mean(errors**2)) / size, None, unit)}
    if np.isfinite(error := np.sqrt(np.mean((gradients - points.gradients) ** 2))):
        size, unit = (size, unit) if natural else (size / units.ANGSTROM, "kcal/mol/angstrom")
        found["guide_rms_gradient"] = Value(error / size, None, unit)
    return found


def rms_error(results: dict[str, Value]) -> float:
    """The guide's, in hartree, from the results of `errors_on`. It is 0 until it is measured."""
    error = results.get("guide_rms_energy")
    return float(error.value * units.KCAL_PER_MOL) if error else 0.0
