"""The [qct] table."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, StrictBool, model_validator

from farm.inputs.settings import (
    Count,
    CountOrZero,
    Energy,
    Number,
    Settings,
    Time,
    any_case,
    one_or_more,
    quantity,
)


class QctSettings(Settings):
    """An ensemble of trajectories. Modes count from 1, in order of rising frequency."""

    keys_that_need: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(
            ("constrain_above", "constrained_modes", "window", "widening", "flip"),
            "zpe_constraint = true",
        ),
        **dict.fromkeys(("barrier", "fit_from"), "stop_when"),
    }

    trajectories: Annotated[Count, Field(le=1_000_000)]
    """The number of trajectories, at each energy."""
    timestep: Time
    """The time step, such as "0.1 fs"."""
    duration: Time
    """The duration of each trajectory."""
    initial: Annotated[Literal["normal-mode", "classical", "microcanonical"], any_case] = (
        "normal-mode"
    )
    """How they start."""
    temperature: Annotated[float, quantity("temperature", may_be_zero=True)] = 0.0
    """The temperature for a classical start, or for the modes' thermal quantum energies."""
    quanta: dict[
        Annotated[str, Field(pattern=r"^[1-9]\d{0,5}$")], Annotated[Number, Field(ge=0)]
    ] = Field(default_factory=dict)
    """A table of the quanta that are added to modes of a normal-mode start, as in `{ 12 = 1 }`."""
    rescale: StrictBool = True
    """Scale a normal-mode start until its true energy is the sum of the modes' energies."""
    energy: Annotated[list[Energy], Field(max_length=100), one_or_more] = Field(
        default_factory=list
    )
    """The energy above the minimum for a microcanonical start, or a list of them."""
    sampling_steps: Count | None = None
    """The number of Monte Carlo moves to a classical or microcanonical start. The default is 600
    per atom."""
    wall: str | None = None
    """A condition that those starts must meet. They never meet `stop_when`."""
    integrator: Annotated[Literal["verlet", "runge-kutta-gill"], any_case] = "verlet"
    """The integrator. Runge-Kutta-Gill costs four gradients for each step."""
    stop_when: str | None = None
    """A condition that ends a trajectory, which then counts as reacted."""
    sample_every: Count = 5
    """The number of steps between samples. The mode analysis and the constraint act at each
    sample."""
    mode_analysis: StrictBool | None = None
    """Follow the modes' energies. By default it is on for a normal-mode start."""
    equivalent_minima: StrictBool = True
    """Analyse against the nearest of all equivalent minima, and not only the starting one."""
    modes_of: Annotated[Literal["system", "molecules"], any_case] | None = None
    """Follow and constrain the whole system's modes, or only each molecule's own, in a frame that
    turns with it. The molecules of a cluster then move freely against each other. The default is
    "molecules" for a cluster with `constrain_above`, and otherwise "system"."""
    zpe_constraint: StrictBool = False
    """Reverse a mode's momentum when its action is outside the window, and moving away."""
    window: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    """The lowest and the highest action. The default is [-0.1, 0.1], or for molecules' modes [0,
    2]."""
    widening: Annotated[Number, Field(ge=0)] = 1.0
    """The factor of a mode's thermal quanta by which the top of the window rises. It also rises by
    the mode's `quanta`."""
    flip: Annotated[Literal["conserving", "published"], any_case] = "conserving"
    """The kind of flip. The published one does not conserve angular momentum."""
    constrained_modes: list[Count] = Field(default_factory=list)
    """Constrain these modes alone."""
    constrain_above: Energy | None = None
    """Constrain only the modes above this frequency, such as "1000 1/cm"."""
    fit_from: Annotated[float, quantity("time", may_be_zero=True)] | None = None
    """The start of the rate's fit. The default is the earlier of a tenth of the duration, and the
    time by which a third of the reactions have happened. Setting it asks for the mean rate from
    then on, even where the decay has no single rate."""
    barrier: Energy | None = None
    """The reaction's threshold, for the RRK fit of rates at several energies."""
    refinements: Annotated[CountOrZero, Field(le=20)] | None = None
    """The most times that the guide grows along the trajectories, which then run again. That ends
    once its error is the smaller part of the first result's error bar, and few trajectories
    extrapolate. The default is 2 for a learned or IMLS guide that grows."""
    trajectory_every: CountOrZero = 0
    """Write a frame to trajectories/ every so many steps. 0 writes none."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        is_micro, by_modes = self.initial == "microcanonical", self.initial == "normal-mode"
        for is_wrong, message in (
            (is_micro != bool(self.energy), 'energy and initial = "microcanonical" go together'),
            (is_micro and self.temperature, "a microcanonical start has no temperature"),
            (
                self.initial == "classical" and not self.temperature,
                "a classical start needs a temperature",
            ),
            (
                not by_modes and (self.quanta or self.zpe_constraint),
                "quanta and zpe_constraint need a normal-mode start",
            ),
            (
                self.modes_of == "molecules" and (self.quanta or not self.follows_modes),
                'modes_of = "molecules" needs the mode analysis, and takes no quanta',
            ),
            (by_modes and self.wall, "a normal-mode start has no wall; use stop_when"),
            (
                self.zpe_constraint and self.mode_analysis is False,
                "zpe_constraint needs the mode analysis",
            ),
            (
                self.window and not self.window[0] <= 0 <= self.window[1],
                "window must enclose 0, as [-0.1, 0.1] does",
            ),
            (self.duration < self.timestep / 2, "duration is shorter than timestep"),
            ((self.fit_from or 0) >= self.duration, "fit_from must be within the duration"),
            (
                self.barrier and self.barrier >= min(self.energy or [0]),
                "barrier must be below every energy",
            ),
        ):
            if is_wrong:
                raise ValueError(message)
        return self

    @property
    def steps(self) -> int:
        return round(self.duration / self.timestep)

    @property
    def follows_modes(self) -> bool:
        return self.initial == "normal-mode" if self.mode_analysis is None else self.mode_analysis
