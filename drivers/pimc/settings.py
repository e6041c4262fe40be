"""The [pimc] table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from farm.inputs.settings import Count, CountOrZero, Settings, Temperature, any_case

_TUNING = 50


class PimcSettings(Settings):
    """Staging path-integral Monte Carlo. With one bead it is classical."""

    temperature: Temperature
    """The temperature."""
    beads: Annotated[Count, Field(le=65_536)]
    """The number of beads."""
    steps: Count
    """The number of sweeps of each chain. A sweep tries to move each bead about once."""
    equilibration: CountOrZero | None = None
    """The number of sweeps before those, in which the moves are tuned to 40% acceptance. By default
    there are none: the first 50 of `steps` tune the moves, and are left out with any others that
    are not yet in equilibrium."""
    chains: Annotated[Count, Field(le=100_000)] = 1
    """The number of independent chains."""
    segment: Count | None = None
    """The number of beads that a staging move regrows. By default it is tuned."""
    path_moves: Annotated[Count, Field(le=10_000)] = 4
    """The number of moves of an atom's or a molecule's whole path, in each sweep."""
    estimator: Annotated[Literal["virial", "primitive"], any_case] = "virial"
    """The estimator of the kinetic energy. The primitive one is noisier, but needs no gradients."""
    wall: str | None = None
    """A condition that confines the centroids, such as "distance(1, 4) < 6". By default a cluster
    gets "gap() < 4", or 1.5 angstrom more than its first gap. An empty text gives it none."""
    corrected_paths: Annotated[Count, Field(ge=16, le=10_000)] = 64
    """The number of paths, of all chains, with which the engine corrects a guide's averages. Each
    costs 8 evaluations, or one for every 16 beads if that is more."""

    @property
    def all_sweeps(self) -> int:
        return (self.equilibration or 0) + self.steps

    @property
    def tuning_sweeps(self) -> int:
        return _TUNING if self.equilibration is None else self.equilibration

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.segment and self.segment >= self.beads:
            raise ValueError("segment must be less than beads")
        return self
