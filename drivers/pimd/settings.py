"""The [pimd] table."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from drivers.common.isotopes.exchange import ExchangeSettings
from drivers.common.rings.settings import RingSettings
from farm.inputs.settings import Count, CountOrZero, any_case, one_or_more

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


class PimdSettings(RingSettings, ExchangeSettings):
    """Path-integral molecular dynamics. With a substitution, it gives the free energy of that."""

    keys_that_need: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("contracted_beads", "outer_steps"), 'guided = "contract"'),
        **dict.fromkeys(("chain_length", "respa", "chain_substeps"), 'thermostat = "nose-hoover"'),
        "trajectory": "trajectory_every",
    }

    beads: Annotated[
        list[Annotated[Count, Field(le=MAX_BEADS)]],
        Field(min_length=1),
        one_or_more,
        AfterValidator(lambda counts: sorted(set(counts))),
    ]
    """The number of beads, or a list of them to scan. The results are those of the largest."""
    lambdas: Annotated[list[float], BeforeValidator(_points)] = Field(default=[0.5])
    """The number of points along the change of mass, or a list of them. 1 is the midpoint, and a
    larger count is spread evenly from 0 to 1."""
    switch: Annotated[Literal["inverse-sqrt", "linear"], any_case] = "inverse-sqrt"
    """How the masses depend on lambda."""
    harmonic_start: StrictBool = True
    """Draw the beads from the harmonic distribution, at the cost of one Hessian."""
    quiet_every: CountOrZero | None = None
    """The number of steps between samples of the estimators with control variates, which need a
    guide or a compiled engine. The default is 4 on a learned surface, 64 on others, and 8 or more
    in a cell. 0 leaves them out, as do natural units and a scan that has 1 bead."""
    guided: Annotated[Literal["reweight", "contract"], any_case] = "reweight"
    """Whether the rings move on a guide alone, or add the engine's forces on a contracted ring."""
    correct_every: Count = 400
    """The number of steps between the paths with which the engine corrects a guide."""
    corrected_beads: Count | None = None
    """How many of each such path's beads the engine evaluates. The default is all, which is exact.
    A few give as much for less, and are exact to first order in `guide_mismatch`."""
    contracted_beads: Count = 1
    """The number of beads of the contracted ring. 1 is the centroid."""
    outer_steps: Annotated[Count, Field(le=1000)] = 4
    """The number of time steps between the contracted ring's evaluations."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.lambdas != [0.5] and not (self.substitute or self.final_masses):
            raise ValueError('lambdas needs a substitution, such as substitute = { H = "D" }')
        if self.guided == "contract" and self.correct_every % self.outer_steps:
            raise ValueError("correct_every must be a multiple of outer_steps")
        if self.contracted_beads > self.beads[0]:
            raise ValueError("contracted_beads must not exceed beads")
        return self
