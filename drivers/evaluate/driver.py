"""The `evaluate` driver. A frame that fails is null, and is tried again by the next invocation."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drivers.evaluate.description import describe
from drivers.evaluate.settings import EvaluateSettings
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.files import replacing
from farm.chemistry import units
from farm.chemistry.formats.extxyz import extxyz_frame, header
from farm.chemistry.system import System
from farm.report.plots import Figure, panels
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, Stage, Value
from farm.runs.stored import Stored
from farm.scheduling.requests import Request, Results
from farm.scheduling.spin import SpinRecord, is_jump
from farm.scheduling.walkers import Walker


class _Found(NamedTuple):
    """What the engine gave for a frame. The energy is None until it has."""

    energy: float | None = None
    gradient: Floats | None = None
    s_squared: float | None = None


class _Frame(Walker):
    """A failure is not part of the state, so that the next invocation tries again."""

    state: _Found

    def __init__(self, system: System, gradients: bool) -> None:
        self.system = system
        self._gradients = gradients
        self.state = _Found()
        self.error: str | None = None

    def ask(self) -> Request | None:
        if self.progress()[0]:
            return None
        return Request(self.system.positions[None], self._gradients, True, system=self.system)

    def tell(self, results: Results) -> None:
        self.error = results.errors.get(0)
        if self.error is None:
            gradient = results.gradients[0] if self._gradients else None
            s_squared = results.details.get(0, {}).get("s_squared")
            self.state = _Found(results.energies[0], gradient, s_squared)

    def progress(self) -> tuple[float, float]:
        return float(self.state.energy is not None or self.error is not None), 1.0


class Evaluate(Driver[EvaluateSettings]):
    settings_type = EvaluateSettings
    describe = staticmethod(describe)
    extendable = ()
    uses_every_frame = True
    for_cells = True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if job.coordinates:
            raise InputError("coordinates: the evaluate driver uses none; remove the table")
        self._frames = [_Frame(system, self.settings.gradients) for system in job.frames]

    def plan(self) -> list[Stage]:
        return [Stage("frames", len(self._frames), 1, 1, self.settings.gradients)]

    def run(self, run: Run) -> None:
        run.walk("frames", self._frames)
        with replacing(run.folder / "results.extxyz") as temporary, temporary.open("w") as file:
            for frame in self._frames:
                system = frame.system
                found = frame.state
                info = header(system.molecule) | ({"failed": "T"} if frame.error else {})
                values = found.energy, found.gradient
                file.write(extxyz_frame(system.symbols, system.positions, info, *values))

    def analyse(self) -> Analysis:
        frames = self._frames
        energies = np.array([frame.state.energy for frame in frames], dtype=float)
        unit = units.shown("hartree", self.job.natural)[1]
        analysis = Analysis({"energies": Value(energies, None, unit)}, data={"energies": energies})
        if any(frame.state.s_squared is not None for frame in frames):
            analysis.results["s_squared"] = Value([f.state.s_squared for f in frames])
            analysis.warnings += SpinRecord(jumps=self._jumps()).warnings()
        if self.settings.gradients:
            shape = max(frame.system.positions.shape for frame in frames)
            gradients = analysis.data["gradients"] = np.full((len(frames), *shape), np.nan)
            for rows, frame in zip(gradients, frames, strict=True):
                if frame.state.gradient is not None:
                    rows[: len(frame.system.symbols)] = frame.state.gradient
        if failed := [number for number, frame in enumerate(frames, start=1) if frame.error]:
            listed = ", ".join(map(str, failed[:20])) + (", ..." if len(failed) > 20 else "")
            analysis.warnings.append(
                explained(
                    "engine-failed", f"These frames failed, and are null: {listed}. See run.log."
                )
            )
            analysis.failure = (
                f"{len(failed)} of {len(frames)} frames failed; the others are stored. "
                f"For frame {failed[0]}, {frames[failed[0] - 1].error}"
            )
        return analysis

    def _jumps(self) -> int:
        """How often S^2 jumps between consecutive frames of one molecule."""
        return sum(
            is_jump(
                one.system.positions, one.state.s_squared, two.system.positions, two.state.s_squared
            )
            for one, two in itertools.pairwise(self._frames)
            if one.system.molecule == two.system.molecule
            and one.state.s_squared is not None
            and two.state.s_squared is not None
        )

    @staticmethod
    def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
        energies = run.data["energies"]
        if np.isfinite(energies).sum() > 1:
            size, unit = units.shown("kcal/mol", run.results["energies"].unit == "natural")
            figure, (axes,) = panels()
            axes.plot(1 + np.arange(len(energies)), (energies - np.nanmin(energies)) / size, ".-")
            axes.set(xlabel="frame", ylabel=f"energy ({unit})")
            yield "The energy of each frame, above the lowest.", figure
