"""The [mc] table."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, StrictBool, model_validator

from drivers.common.rates.settings import SurfaceRateSettings, WindowSettings
from farm.inputs.settings import Count, CountOrZero, Label, Number, Settings, Temperature

_Move = Literal["atom", "torsion", "translation", "rotation", "dynamics"]


class McSettings(Settings):
    """Monte Carlo sampling of a molecule or a cluster. With no [guide], plain Metropolis."""

    keys_that_need: ClassVar[Mapping[str, str]] = {"guide_only_steps": "[coordinates]"}

    temperature: Temperature
    """The temperature."""
    steps: Count
    """The number of steps of each chain. Each costs one energy."""
    equilibration: CountOrZero | None = None
    """The number of steps before those, in which the moves are tuned and a guide is refined. By
    default there are none: the first 200 of `steps`, or 20 with a guide, tune the moves, and are
    left out with any others that are not yet in equilibrium."""
    chains: Annotated[CountOrZero, Field(le=100_000)] = 1
    """The number of independent chains without a restraint."""
    guide_steps: Annotated[Count, Field(le=10**7)] | None = None
    """The number of moves on the guide for each proposal. The default is 2000, or on a learned
    guide so many as take about 200 of its gradients."""
    guide_only_steps: CountOrZero = 0
    """Run each chain for so many more steps on the guide alone. They cost no energy of the engine,
    and narrow the error bars of rates and potentials of mean force without biasing them."""
    moves: dict[_Move, Annotated[Number, Field(ge=0)]] | None = None
    """How often each kind of move is picked. A kind that is left out is never picked. The default
    is `{ atom = 4, torsion = 0.5, translation = 2, rotation = 3.5 }`, and on a learned guide with
    `dynamics = 1` and `atom = 2`."""
    follow_bonds: StrictBool | None = None
    """Find the molecules anew for each rigid move, so that they may react. By default it is on,
    unless the moves are made on a force field or on another built-in model."""
    groups: StrictBool = False
    """Let each proposal change one group alone: internal coordinates, positions or orientations."""
    plain_fraction: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """The share of steps that are single Metropolis moves on the engine."""
    wall: str | None = None
    """A condition that every chain keeps to, such as "distance(1, 4) < 6". By default a cluster
    with no rates and no windows gets "gap() < 4", or 1.5 angstrom more than its first gap. An
    empty text gives it none."""
    rates: dict[Label, SurfaceRateSettings] = Field(default_factory=dict)
    """A table of rates, by name."""
    windows: dict[Label, WindowSettings] = Field(default_factory=dict)
    """A table of restrained chains, by name."""
    trajectory_every: CountOrZero = 0
    """Write a frame to trajectories/ every so many steps. 0 writes none."""

    @model_validator(mode="after")
    def _has_a_chain(self) -> Self:
        if not self.chains and not self.windows:
            raise ValueError("chains can be 0 only beside windows")
        return self
