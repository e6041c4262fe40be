"""The [harmonic] table."""

from typing import Annotated, Self

from pydantic import Field, StrictBool, model_validator

from drivers.common.isotopes.exchange import ExchangeSettings
from drivers.common.structure.hessian import DISPLACEMENT
from drivers.common.structure.minimum import MAX_FORCE
from farm.inputs.settings import Count, Force, Length, Temperature, one_or_more


class HarmonicSettings(ExchangeSettings):
    """A minimum, its frequencies, and the harmonic isotope effects of a substitution."""

    optimize: StrictBool = True
    """Find the nearest minimum first."""
    temperature: Temperature | None = None
    """The temperature for the free energy of the substitution."""
    temperatures: Annotated[list[Temperature], Field(max_length=200), one_or_more] = Field(
        default_factory=list
    )
    """One temperature or a list, for the harmonic 1000 ln beta of each substituted atom."""
    max_force: Force = MAX_FORCE
    """The largest force at a minimum. The default is "1e-5 hartree/bohr"."""
    max_steps: Count = 300
    """The most steps of the optimisation."""
    displacement: Length = DISPLACEMENT
    """The step of the Hessian's central differences. The default is "0.005 bohr"."""

    @model_validator(mode="after")
    def _has_a_temperature(self) -> Self:
        if (self.substitute or self.final_masses) and not (self.temperature or self.temperatures):
            raise ValueError('a substitution needs a temperature, such as temperature = "300 K"')
        return self

    def _idle_keys(self) -> dict[str, str]:
        has_substitution = self.substitute or self.final_masses
        keys = () if has_substitution else ("temperature", "temperatures")
        return dict.fromkeys(keys, "without a substitution")
