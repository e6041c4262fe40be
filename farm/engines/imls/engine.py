"""The `imls` engine."""

import functools
import tempfile
from pathlib import Path
from typing import Self

from pydantic import model_validator

from farm.basics.advice import explained
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.system import System
from farm.engines.base import Engine, parse_engine
from farm.engines.fitted import FittedSurface
from farm.engines.imls import file
from farm.engines.imls.file import SurfaceFile
from farm.inputs.settings import Context, Location, blaming
from farm.kernels.extrapolation import EXTRAPOLATED, HOLES, notes_of
from farm.kernels.potential import Potential, predict

_NOTES = {
    EXTRAPOLATED: explained(
        "extrapolation",
        "The surface was asked for geometries far from its data, where it extrapolates and then "
        "rises as a wall. Keep to the energy and the limits that it was grown for, or grow it "
        "further, as the start of a [guide].",
    ),
    HOLES: explained(
        "false-valley",
        "The surface has holes, with too few data within its fixed cut-off, and gave no "
        "energy there. Grow it further, or use the variable cut-off.",
    ),
}


class ImlsEngine(FittedSurface):
    """A surface that the `imls` driver has grown, on its engine's own energy scale."""

    citations = cite("guo2004")

    file: Location | None = None
    """The path of its surface.h5, which is used as it is."""
    start: Location | None = None
    """A surface.h5 for a guide to grow further, where the job's own walkers go."""

    @model_validator(mode="after")
    def _has_a_surface(self) -> Self:
        if not (self.file or self.start):
            raise ValueError("give the surface.h5 of an [imls] job as file, or as start to grow it")
        return self

    @property
    def _path(self) -> Path:
        path = self.file or self.start
        assert path is not None
        return path

    @property
    def _key(self) -> str:
        return "engine.file" if self.file else "engine.start"

    @functools.cached_property
    def saved(self) -> SurfaceFile:
        with blaming(self._key):
            return file.load(self._path)

    def check(self, system: System) -> None:
        super().check(system)
        about = self.saved.about
        if (tuple(about["symbols"]), about["state"]) != (system.symbols, system.state):
            raise InputError(
                f"{self._key}: {self._path} is for the atoms {' '.join(about['symbols'])}, in that "
                f"order, with charge {about['state']['charge']} and multiplicity "
                f"{about['state']['multiplicity']}"
            )
        if self.start and about["guide"] is not None:
            raise InputError(
                f"engine.start: {self.start} is a correction to another surface, and only an "
                "[imls] job can grow that"
            )

    def potential(self, system: System) -> Potential:
        assert self.saved.about["guide"] is None
        return self.saved.surface.potential()

    def zeroth_order(self) -> tuple[Engine, System] | None:
        about = self.saved.about
        content = self.saved.guide_file
        if (table := about["guide"]) is None:
            return None
        system = System(about["symbols"], about["geometry"], **about["state"])
        context = Context((self._path.parent / about["guide_folder"]).resolve())
        engine = parse_engine("the surface's guide", table, context)
        if content:  # a fitted model, which is read from the surface's own copy of its file
            with tempfile.NamedTemporaryFile() as copy:
                copy.write(content)
                copy.flush()
                loaded = engine.model_copy(update={"file": Path(copy.name)})
                loaded.check(system)
            engine = loaded.model_copy(update={"file": context.folder / table["file"]})
        return engine, system

    def potential_over(self, zeroth_order: Potential) -> Potential:
        """The zeroth-order surface must still give the energies that it gave for the fit."""
        saved = self.saved
        samples = saved.surface.samples
        found = predict(zeroth_order, samples.positions[:8])[0]
        if not abs(found + samples.energies[:8] - saved.energies[:8]).max() < 1e-7:
            raise InputError(f"engine.file: the guide under {self.file} has changed; fit it again")
        return saved.surface.potential(zeroth_order)

    def warnings(self, potential: Potential) -> list[str]:
        notes = notes_of(potential)
        return [text for index, text in _NOTES.items() if notes[index]]
