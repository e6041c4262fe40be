"""The settings of a ring polymer's dynamics."""

from typing import Annotated, Literal

from pydantic import Field

from farm.inputs.settings import Count, CountOrZero, Positive, Settings, Temperature, Time, any_case


class RingSettings(Settings):
    temperature: Temperature
    """The temperature."""
    timestep: Time
    """The time step, such as "0.5 fs"."""
    steps: Count
    """The number of steps of each ring polymer."""
    equilibration: CountOrZero | None = None
    """The number of steps before those, which do not count. By default there are none, and the part
    of `steps` that is not yet in equilibrium is found and left out."""
    replicas: Annotated[Count, Field(le=100_000)] = 1
    """The number of independent ring polymers at each point."""
    thermostat: Annotated[Literal["langevin", "nose-hoover"], any_case] = "langevin"
    """The thermostat: Langevin on normal modes, or Nose-Hoover chains on staging variables."""
    thermostat_time: Time | None = None
    """The relaxation time of the centroid or the first staging variable. The default is 40 time
    steps."""
    chain_length: Annotated[Count, Field(ge=2, le=20)] = 4
    """The length of each Nose-Hoover chain."""
    respa: Annotated[Count, Field(le=1000)] = 5
    """The number of steps of the springs in each time step, with Nose-Hoover chains."""
    chain_substeps: Annotated[Count, Field(le=100)] = 2
    """The number of steps of the chains in each time step, each of fourth order
    (Suzuki-Yoshida)."""
    wall: str | None = None
    """A condition that confines the centroids, such as "distance(1, 4) < 5". By default a cluster
    gets "gap() < 4", or 1.5 angstrom more than its first gap. An empty text gives it none."""
    wall_width: Positive = 0.1
    """The distance outside the wall at which its harmonic energy is kT/2, in the condition's own
    unit."""
    trajectory_every: CountOrZero = 0
    """Write a frame to trajectories/ every so many steps. 0 writes none."""
    trajectory: Annotated[Literal["centroid", "beads"], any_case] = "centroid"
    """What a frame shows."""

    @property
    def relaxation(self) -> float:
        return self.thermostat_time or 40 * self.timestep

    @property
    def all_steps(self) -> int:
        return (self.equilibration or 0) + self.steps
