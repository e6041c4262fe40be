"""The [beta] table."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictStr

from drivers.common.isotopes.exchange import ExchangeSettings
from farm.chemistry import units
from farm.inputs.settings import Count, Label, Positive, Temperatures, Time, any_case

MAX_BEADS = 2048
EVERY = "*"  # the key of a precision that holds for all results


def _own_names(pairs: dict[str, list[int]]) -> dict[str, list[int]]:
    for name in pairs:
        if f"harmonic_{name}" in pairs:
            raise ValueError(
                f"clumped_harmonic_{name} would be the name of two results, since it also holds "
                f"the harmonic value of {name}; rename the pair harmonic_{name}"
            )
    return pairs


def _precisions(value: object) -> dict[str, float]:
    table = value if isinstance(value, dict) else {EVERY: value}
    found = {key: units.parse(text, "fraction") for key, text in table.items()}
    if min(found.values(), default=1.0) <= 0:
        raise ValueError(f"must be positive, not {value!r}")
    return found


class BetaSettings(ExchangeSettings):
    """1000 ln beta of each substituted atom, by path integrals that run to a stated precision."""

    temperatures: Temperatures
    """One temperature, or a list. Each result has an entry for each, in this order. A finished run
    can be given more."""
    conformers: Annotated[Literal["all", "given"], any_case] = "all"
    """Whether a molecule is the equilibrium mixture of all its conformers, or stays in the given
    one."""
    clumped: Annotated[
        dict[Label, Annotated[list[Count], Field(min_length=2, max_length=2)]],
        AfterValidator(_own_names),
    ] = Field(default_factory=dict)
    """A table of pairs of substituted atoms, by name: `{ CD = [2, 1] }`."""
    third_isotope: dict[str, str] = Field(default_factory=dict)
    """A further isotope for the exponent between two of an element, such as `{ O = "O17" }` beside
    `substitute = { O = "O18" }`."""
    dboc: StrictBool | StrictStr | None = None
    """The [diagonal Born-Oppenheimer correction](beta.md#beyond-the-potential-energy-surface). By
    default it is true if the engine has a wavefunction. A level such as "CCSD/cc-pVTZ" serves with
    any engine."""
    precision: Annotated[dict[str, float], BeforeValidator(_precisions)] = Field(
        default_factory=dict
    )
    """The standard error to reach, such as "0.1 permil": one value, or a table by element and by
    the names in `clumped` and `third_isotope`. The default is 1 permil for H, 0.1 for other
    elements, 0.5 for a pair of H and 0.05 for other pairs. A third isotope has 0.002, or 0.2 for T,
    unless the table names it."""
    max_evaluations: Count | None = None
    """The most evaluations of the engine, the guide's training included. The default is 10,000 with
    a guide, and there is no limit without."""
    max_steps: Annotated[Count, Field(ge=4000)] = 10_000_000
    """The most steps of any one ring polymer."""
    beads: Annotated[Count, Field(ge=4, le=MAX_BEADS, multiple_of=2)] | None = None
    """The number of beads. By default they are chosen for each temperature, and doubled if they
    limit the precision."""
    timestep: Time | None = None
    """The time step. By default it is chosen from the fastest vibration, and halved if it limits
    the precision."""
    equilibration: Count | None = None
    """The number of steps before a ring polymer's samples count. The default is 900, or ten periods
    of the slowest vibration."""
    wall: str | None = None
    """A condition that confines the centroids, such as "distance(1, 4) < 5". By default a cluster
    gets "gap() < 4", or 1.5 angstrom more than its first gap. An empty text gives it none."""
    wall_width: Positive = 0.1
    """The distance outside the wall at which its harmonic energy is kT/2, in the condition's own
    unit."""
