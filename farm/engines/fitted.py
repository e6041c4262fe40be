"""What the surfaces that are fitted to any engine share: `learned` and `imls`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from farm.engines.base import CompiledEngine
from farm.inputs.settings import Count, Energy, Location


class FittedSurface(CompiledEngine):
    """It is read from a file or grown as a guide, and it notes when it extrapolates."""

    knows_its_limits = True

    file: Location | None = None
    training_points: Annotated[Count, Field(ge=20, le=100_000)] = 400
    """The most points that are farmed for a guide that grows. It stops sooner once it is good
    enough."""
    tolerance: Energy | None = None
    """The rms error that is good enough, on a fresh batch of the least certain frames. The default
    is 1% of the spread of their energies."""

    @model_validator(mode="after")
    def _grows_or_not(self) -> Self:
        if self.file and (given := self.model_fields_set - {"name", "file"}):
            raise ValueError(
                f"{min(given)} would have no effect, since a file is used as it is; to grow that "
                "surface further, name it in start"
            )
        return self

    @property
    def needs_fit(self) -> bool:
        return self.file is None
