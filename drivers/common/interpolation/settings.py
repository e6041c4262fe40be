"""The [imls] table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from farm.basics.errors import suggest
from farm.inputs.settings import (
    Count,
    CountOrZero,
    Energy,
    Location,
    Positive,
    Settings,
    any_case,
    one_or_more,
)

_COORDINATES = ("valence", "valence-angles", "inverse-distance")


def _name_or_list(value: object) -> object:
    if isinstance(value, str) and value.lower() not in _COORDINATES:
        raise ValueError(f"{value!r} is no choice; {suggest(value, _COORDINATES)}")
    if not isinstance(value, str) and not (
        isinstance(value, list) and all(isinstance(v, str) for v in value)
    ):
        raise ValueError('expected a name, or a list such as ["distance(1, 2)", "angle(1, 2, 3)"]')
    return value.lower() if isinstance(value, str) else value


class ImlsSettings(Settings):
    """Grow a surface around the starting geometry, which should be near its minimum."""

    points: Annotated[CountOrZero, Field(le=100_000)]
    """The budget of evaluations, test points aside."""
    max_energy: Energy
    """How far above the minimum the surface must reach."""
    discard_above: Energy | None = None
    """The energy above the minimum beyond which a point is not fitted. The default is three times
    `max_energy`. A lower value brings the surface's walls closer."""
    limits: str | None = None
    """A condition that bounds the surface, such as "distance(2, 3) < 3.3"."""
    gradients: StrictBool | None = None
    """Fit gradients too. By default it does so if the engine has analytic ones."""
    adaptive: StrictBool = True
    """Put points where fits of different degree disagree, and far from the data. Otherwise they
    are random."""
    batch: Count | None = None
    """The number of points that are computed at once. The default is an eighth of those so far, at
    least 16."""
    min_distance: Positive | None = None
    """The least distance between points, in the surface's coordinates. By default it shrinks as the
    surface grows."""
    target_error: Energy | None = None
    """Stop once the rms error in predicting a new batch is below this."""
    data: Annotated[list[Location], one_or_more] = Field(default_factory=list)
    """A list of earlier points from the same engine: extended XYZ files, caches or surfaces."""
    test_points: Annotated[CountOrZero, Field(le=100_000)] = 100
    """The number of microcanonical points that measure the errors, and are never fitted."""
    test_energy: Energy | None = None
    """Their energy above the minimum. The default is nine tenths of `max_energy`."""
    coordinates: Annotated[str | list[str], BeforeValidator(_name_or_list)] = "valence"
    """The choice of "valence", the paper's "valence-angles" or "inverse-distance", or a list of
    coordinates."""
    symmetry: StrictBool | Literal["all"] = True
    """Exchange like atoms, wherever that keeps the bonds. "all" takes every exchange, for a
    molecule whose atoms change partners; it needs "inverse-distance" coordinates."""
    basis: Annotated[Literal["auto", "full", "paper"], any_case] = "auto"
    """The choice of terms: those with the largest coefficients, all of them, or the paper's 25 for
    HOOH."""
    degree: Annotated[Count, Field(ge=2, le=6)] = 4
    """The highest degree of a term."""
    terms: Annotated[Count, Field(le=1000)] | None = None
    """The most terms that an automatic basis takes. The default is 6 per coordinate, or 15 with
    gradients."""
    cutoff: Annotated[Literal["variable", "fixed"], any_case] = "variable"
    """The kind of cut-off. A variable one follows the data's density. The paper's is fixed."""
    neighbours: Count | None = None
    """The mean number of points within the cut-off. The default is 5 data per term, everywhere if
    it is fixed."""
    radius: Positive | None = None
    """A fixed cut-off, in the place of `neighbours`. The paper's is 1.5."""
    epsilon: Positive = 0.01
    """The softening in the weight 1 / (distance^2 + epsilon^2)^power."""
    power: Annotated[Count, Field(le=8)] = 4
    """The exponent of that weight."""
    ridge: Positive = 1e-10
    """The penalty on a local fit's coefficients, over a neighbour's weight at the cut-off. Up
    to 0.001 tames a fit with false valleys."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.radius and (self.cutoff != "fixed" or self.neighbours):
            raise ValueError('radius needs cutoff = "fixed", and no neighbours')
        if self.test_energy and self.test_energy > self.max_energy:
            raise ValueError("test_energy must not exceed max_energy")
        if self.discard_above and self.discard_above < self.max_energy:
            raise ValueError("discard_above must not be below max_energy")
        return self

    def _idle_keys(self) -> dict[str, str]:
        keys = {"auto": [], "full": ["terms"], "paper": ["terms", "degree"]}[self.basis]
        return dict.fromkeys(keys, f'on the final fit with basis = "{self.basis}"')
