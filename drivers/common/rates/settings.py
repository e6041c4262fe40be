"""The tables of a rate, of its trajectories, and of a window."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from farm.inputs.settings import Count, Number, Positive, Settings, Time, any_case


class TransmissionSettings(Settings):
    """Trajectories from a rate's dividing surface, as `transmission = { ... }` in its table."""

    trajectories: Annotated[Count, Field(ge=20, le=100_000)]
    """The number of trajectories. They run in pairs, with opposite velocities."""
    timestep: Time
    """The time step, such as "0.25 fs"."""
    duration: Time
    """The duration of each. It must be long enough for the reactive flux to reach its plateau."""
    on: Annotated[Literal["guide", "engine"], any_case] | None = None
    """The surface that they run on. The default is a learned guide, and otherwise the engine."""

    @model_validator(mode="after")
    def _has_steps(self) -> Self:
        if not 6 <= self.steps <= 10**8:
            raise ValueError(f"duration must be from 6 to 1e8 time steps, and is {self.steps}")
        return self

    @property
    def steps(self) -> int:
        return round(self.duration / self.timestep)


class SurfaceRateSettings(Settings):
    """A transition-state rate, as [mc.rates.NAME]."""

    coordinate: str
    """The name of the reaction coordinate."""
    surface: Number
    """Its value on the dividing surface. Without `transmission`, the rate is taken at the top of
    the barrier that this lies on."""
    reactant: Annotated[Literal["below", "above"], any_case]
    """The reactant's side of that."""
    only_if: str | None = None
    """A condition that both the surface and the reactant are limited to."""
    width: Positive | None = None
    """Count the samples in a slab this thick. By default their density near it is fitted."""
    transmission: TransmissionSettings | None = None
    """Correct the rate for the trajectories that cross the surface again."""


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
    """The number of chains in this window."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        given = [part is not None for part in (self.coordinate, self.center, self.width)]
        if any(given) != all(given) or not (all(given) or self.inside):
            raise ValueError("give inside, or all of coordinate, center and width")
        return self
