"""The [pimd] table."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from drivers.common.isotopes.exchange import ExchangeSettings
from farm.inputs.settings import (
    Count,
    CountOrZero,
    Positive,
    Temperature,
    Time,
    any_case,
    one_or_more,
)

MAX_BEADS = 4096


def _points(value: object) -> list[float]:
    if type(value) is int and 1 <= value <= 1000:
        return [0.5] if value == 1 else [index / (value - 1) for index in range(value)]
    points = value if isinstance(value, list) else []
    if not 0 < len(points) <= 1000 or any(
        type(p) not in (int, float) or not 0 <= p <= 1 for p in points
    ):
        raise ValueError(f"expected a count up to 1000, or a list of points from 0 to 1: {value!r}")
    return sorted({float(point) for point in points})


class PimdSettings(ExchangeSettings):
    """Path-integral molecular dynamics. With a substitution, it gives the free energy of that."""

    temperature: Temperature
    """The temperature."""
    beads: Annotated[
        list[Annotated[Count, Field(le=MAX_BEADS)]],
        Field(min_length=1),
        one_or_more,
        AfterValidator(lambda counts: sorted(set(counts))),
    ]
    """The number of beads, or a list of them to scan. The results are those of the largest."""
    timestep: Time
    """The time step, such as "0.5 fs"."""
    steps: Count
    """The steps that are counted, for each ring polymer."""
    equilibration: CountOrZero = 0
    """The steps before those."""
    lambdas: Annotated[list[float], BeforeValidator(_points)] = Field(default=[0.5])
    """1 is the midpoint. A larger count is spread evenly from 0 to 1. A list gives the points."""
    switch: Annotated[Literal["inverse-sqrt", "linear"], any_case] = "inverse-sqrt"
    """How the masses depend on lambda."""
    replicas: Annotated[Count, Field(le=100_000)] = 1
    """Independent ring polymers at each point."""
    thermostat: Annotated[Literal["langevin", "nose-hoover"], any_case] = "langevin"
    """Langevin on normal modes, or Nose-Hoover chains on staging variables."""
    thermostat_time: Time | None = None
    """For the centroid or the first staging variable. By default 40 time steps."""
    chain_length: Annotated[Count, Field(ge=2, le=20)] = 4
    """Of each Nose-Hoover chain."""
    respa: Annotated[Count, Field(le=1000)] = 5
    """With Nose-Hoover chains, the steps of the springs in each time step."""
    chain_substeps: Annotated[Count, Field(le=100)] = 2
    """The steps of the chains in each time step, each of fourth order (Suzuki-Yoshida)."""
    harmonic_start: StrictBool = True
    """Draw the beads from the harmonic distribution, at the cost of one Hessian."""
    wall: str | None = None
    """A condition that confines the centroids, such as "distance(1, 4) < 5"."""
    wall_width: Positive = 0.1
    """The wall is harmonic, and reaches kT/2 this far outside, in the condition's own unit."""
    guided: Annotated[Literal["reweight", "contract"], any_case] = "reweight"
    """With a [guide]: move on it alone, or add the engine's forces on a contracted ring."""
    correct_every: Count = 400
    """With a [guide], the steps between evaluations on all beads, which correct the estimators."""
    contracted_beads: Count = 1
    """Of the contracted ring. 1 is the centroid."""
    outer_steps: Annotated[Count, Field(le=1000)] = 4
    """The time steps between the contracted ring's evaluations."""
    trajectory_every: CountOrZero = 0
    """Write a frame to trajectories/ every so many steps. 0 writes none."""
    trajectory: Annotated[Literal["centroid", "beads"], any_case] = "centroid"
    """What a frame shows."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.lambdas != [0.5] and not (self.substitute or self.final_masses):
            raise ValueError('lambdas needs a substitution, such as substitute = { H = "D" }')
        if self.guided == "contract" and self.correct_every % self.outer_steps:
            raise ValueError("correct_every must be a multiple of outer_steps")
        if self.contracted_beads > self.beads[0]:
            raise ValueError("contracted_beads must not exceed beads")
        return self

    @property
    def relaxation(self) -> float:
        return self.thermostat_time or 40 * self.timestep
