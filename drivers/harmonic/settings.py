"""The [harmonic] table."""

from typing import Self

from pydantic import StrictBool, model_validator

from drivers.common.isotopes.exchange import ExchangeSettings
from drivers.common.structure.hessian import DISPLACEMENT
from drivers.common.structure.minimum import MAX_FORCE
from farm.inputs.settings import Count, Force, Length, Temperature


class HarmonicSettings(ExchangeSettings):
    """A minimum, its frequencies, and the harmonic free energy of a substitution."""

    optimize: StrictBool = True
    """Find the nearest minimum first."""
    temperature: Temperature | None = None
    """For the free energy of the substitution."""
    max_force: Force = MAX_FORCE
    """The largest force at a minimum. By default "1e-5 hartree/bohr"."""
    max_steps: Count = 300
    """Of the optimisation."""
    displacement: Length = DISPLACEMENT
    """For the Hessian's central differences. By default "0.005 bohr"."""

    @model_validator(mode="after")
    def _has_a_temperature(self) -> Self:
        if (self.substitute or self.final_masses) and self.temperature is None:
            raise ValueError('a substitution needs a temperature, such as temperature = "300 K"')
        return self

    def _idle_keys(self) -> dict[str, str]:
        has_substitution = self.substitute or self.final_masses
        return {} if has_substitution else {"temperature": "without a substitution"}
