"""The [mc] table."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, model_validator

from drivers.common.sampling.moves import WEIGHTS
from farm.inputs.settings import (
    Count,
    CountOrZero,
    Label,
    Number,
    Positive,
    Settings,
    Temperature,
    any_case,
)


class RateSettings(Settings):
    """A transition-state rate, as [mc.rates.NAME]."""

    coordinate: str
    """The name of the reaction coordinate."""
    surface: Number
    """Its value on the dividing surface."""
    reactant: Annotated[Literal["below", "above"], any_case]
    """The reactant's side of that."""
    only_if: str | None = None
    """A condition that both the surface and the reactant are limited to."""
    width: Positive | None = None
    """Count the samples in a slab this thick. By default their density near it is fitted."""


class WindowSettings(Settings):
    """Further chains under a restraint, as [mc.windows.NAME]. All chains are joined."""

    inside: str | None = None
    """A condition that they keep to, such as "5 < eta < 7"."""
    coordinate: str | None = None
    """The name of the coordinate that an umbrella acts on."""
    center: Number | None = None
    """The umbrella's minimum."""
    width: Positive | None = None
    """The distance from that at which the umbrella is kT/2."""
    chains: Annotated[Count, Field(le=100_000)] = 1
    """The chains in this window."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        given = [part is not None for part in (self.coordinate, self.center, self.width)]
        if any(given) != all(given) or not (all(given) or self.inside):
            raise ValueError("give inside, or all of coordinate, center and width")
        return self


class McSettings(Settings):
    """Monte Carlo sampling of a cluster that does not react. With no [guide], plain Metropolis."""

    temperature: Temperature
    """The temperature."""
    steps: Count
    """The steps that are counted, for each chain. Each costs one energy."""
    equilibration: CountOrZero = 0
    """The steps before those, in which the moves are tuned and a force field is refined."""
    chains: Annotated[CountOrZero, Field(le=100_000)] = 1
    """Independent chains without a restraint."""
    guide_steps: Annotated[Count, Field(le=10**7)] = 2000
    """The moves on the guide for each proposal."""
    moves: dict[
        Literal["atom", "torsion", "translation", "rotation"], Annotated[Number, Field(ge=0)]
    ] = Field(default=WEIGHTS)
    """How often each kind of move is picked. A kind that is left out is never picked."""
    groups: StrictBool = False
    """Let each proposal change one group alone: internal coordinates, positions or orientations."""
    plain_fraction: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """The share of steps that are single Metropolis moves on the engine."""
    wall: str | None = None
    """A condition that every chain keeps to, such as "distance(1, 4) < 6"."""
    rates: dict[Label, RateSettings] = Field(default_factory=dict)
    """Rates, by name."""
    windows: dict[Label, WindowSettings] = Field(default_factory=dict)
    """Restrained chains, by name."""
    trajectory_every: CountOrZero = 0
    """Write a frame to trajectories/ every so many steps. 0 writes none."""

    @model_validator(mode="after")
    def _has_a_chain(self) -> Self:
        if not self.chains and not self.windows:
            raise ValueError("chains can be 0 only beside windows")
        return self
