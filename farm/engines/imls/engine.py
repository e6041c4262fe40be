"""The `imls` engine."""

import atexit
import functools
import tempfile
from pathlib import Path
from typing import Any

from farm.compiled import Potential, predict
from farm.coordinator import Prepared
from farm.engines.base import CompiledEngine, parse_engine
from farm.engines.imls import file, kernel
from farm.errors import InputError
from farm.guides import Guide
from farm.inputs.settings import Context, Location
from farm.inputs.tables import FarmSettings
from farm.packing import floats_in
from farm.system import System

IMLS_PAPER = (
    "Y. Guo, A. Kawano, D. L. Thompson, A. F. Wagner and M. Minkoff, Interpolating moving "
    "least-squares methods for fitting potential energy surfaces: applications to classical "
    "dynamics calculations (2004)."
)
_NOTES = {
    kernel.EXTRAPOLATED: "The surface was asked for geometries far from its data, where it "
    "extrapolates and then rises as a wall. Keep to the energy and the limits that it was grown "
    "for, or grow it further.",
    kernel.HOLES: "The surface has holes, with too few data within its fixed cut-off, and gave no "
    "energy there. Grow it further, or use the variable cut-off.",
}


class ImlsEngine(CompiledEngine):
    """A surface that the `imls` driver has grown, on its engine's own energy scale."""

    citations = (IMLS_PAPER,)

    file: Location
    """Its surface.h5."""

    @functools.cached_property
    def _saved(self) -> Any:
        try:
            return file.load(self.file)
        except InputError as error:
            raise InputError(f"engine.file: {error}") from None

    def check(self, system: System) -> None:
        super().check(system)
        about = self._saved.about
        if (tuple(about["symbols"]), about["state"]) != (system.symbols, system.state):
            raise InputError(
                f"engine.file: {self.file} is for the atoms {' '.join(about['symbols'])}, in that "
                f"order, with charge {about['state']['charge']} and multiplicity "
                f"{about['state']['multiplicity']}"
            )

    def potential(self, system: System) -> Potential:
        potential: Potential = self._saved.surface.potential(self._guide)
        return potential

    def warnings(self, potential: Potential) -> list[str]:
        notes = floats_in(potential.parameters, kernel.NOTES)
        return [text for index, text in _NOTES.items() if notes[index]]

    @functools.cached_property
    def _guide(self) -> Potential | None:
        """The zeroth-order surface. If it is a program, it must still give the same energies."""
        saved: file.Saved = self._saved
        if (table := saved.about["guide"]) is None:
            return None
        about, samples = saved.about, saved.surface.samples
        system = System(about["symbols"], about["geometry"], **about["state"])
        with tempfile.TemporaryDirectory() as scratch:
            if saved.guide_file:
                Path(scratch, "guide").write_bytes(saved.guide_file)
                table = table | {"file": str(Path(scratch, "guide"))}
            folder = (self.file.parent / about["guide_folder"]).resolve()
            engine = parse_engine("the surface's guide", table, Context(folder))
            prepared = Prepared.of(engine, [system], FarmSettings(), "guide")
            guide = Guide(prepared, system, FarmSettings())
        atexit.register(guide.__exit__)
        found = predict(guide.potential, samples.positions[:8])[0]
        guide.check()
        if not abs(found + samples.energies[:8] - saved.energies[:8]).max() < 1e-7:
            raise InputError(f"engine.file: the guide under {self.file} has changed; fit it again")
        return guide.potential
