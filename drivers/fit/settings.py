"""The [fit] table."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool

from farm.chemistry.formats.labelled import Keys
from farm.chemistry.units import UNITS
from farm.engines.learned.engine import ExpansionSettings
from farm.inputs.settings import Count, Location, Whole, any_case, one_or_more

_ENERGIES = {name.lower(): size for name, size in UNITS["energy"].items()}


class FitSettings(ExpansionSettings):
    """A learned surface, fitted to stored points. The job has no [system] and no [engine]."""

    data: Annotated[list[Location], Field(min_length=1), one_or_more]
    """A list of files with energies that ASE reads, caches, run folders or surfaces. They may hold
    several molecules or cells, but must be from one method."""
    test: Annotated[list[Location], one_or_more] = Field(default_factory=list)
    """A list of the same kind, to measure the errors on. By default a tenth of the data is held
    out."""
    points: Annotated[Count, Field(ge=5)] | None = None
    """The number of points to fit, by default all. The first are taken, which in a cache are the
    oldest. Without `test`, the others test the fit. If they are too few, a tenth of these is held
    out too."""
    energy_key: str | None = None
    """The energy's name in the files, where it is not plain. A column of the atoms' own
    energies is summed."""
    forces_key: str | None = None
    """The name of the forces' columns, or "none". A name with "grad" in it holds gradients."""
    energy_unit: Annotated[Literal["ev", "hartree", "kcal/mol", "kj/mol"], any_case] | None = None
    """The files' unit of energy. The default is "eV". Forces are in this unit over that of
    length."""
    length_unit: Annotated[Literal["angstrom", "bohr"], any_case] | None = None
    """The files' unit of length. The default is "angstrom"."""
    periodic: StrictBool | None = None
    """Whether the files' frames are periodic. It must be said if an atom is within 5 angstrom
    of an image. Caches and surfaces know it themselves."""
    charge: Whole | None = None
    """The charge of each molecule, where the data do not state it. The default is 0."""
    multiplicity: Count | None = None
    """The spin multiplicity of each, where the data do not state it. The default is the lowest."""

    @property
    def keys(self) -> Keys:
        energy = _ENERGIES[self.energy_unit] if self.energy_unit else None
        length = UNITS["length"][self.length_unit] if self.length_unit else None
        return Keys(self.energy_key, self.forces_key, energy, length, self.periodic)
