"""The [pimc] table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from farm.inputs.settings import Count, CountOrZero, Settings, Temperature, any_case


class PimcSettings(Settings):
    """Staging path-integral Monte Carlo. With one bead it is classical."""

    temperature: Temperature
    """The temperature."""
    beads: Annotated[Count, Field(le=65_536)]
    """The number of beads."""
    steps: Count
    """The sweeps that are counted, for each chain. A sweep tries to move each bead about once."""
    equilibration: CountOrZero = 0
    """The sweeps before those, in which the moves are tuned to 40% acceptance."""
    chains: Annotated[Count, Field(le=100_000)] = 1
    """Independent chains."""
    segment: Count | None = None
    """The beads that a staging move regrows. By default it is tuned."""
    path_moves: Annotated[Count, Field(le=10_000)] = 4
    """The moves of an atom's or a molecule's whole path, in each sweep."""
    estimator: Annotated[Literal["virial", "primitive"], any_case] = "virial"
    """Of the kinetic energy. The primitive one is noisier, but needs no gradients."""
    wall: str | None = None
    """A condition that confines the centroids, such as "distance(1, 4) < 6"."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.segment and self.segment >= self.beads:
            raise ValueError("segment must be less than beads")
        return self
