"""What a driver is, and the job that it is given. It knows nothing of backends or caches."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from farm.chemistry.system import System
from farm.engines.base import Engine
from farm.inputs import expressions
from farm.inputs.expressions import Expression
from farm.inputs.settings import Context, Settings, blaming
from farm.inputs.tables import FarmSettings, SlurmSettings
from farm.runs.results import Analysis, Description, GuideWork, Stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from farm.basics.arrays import Floats
    from farm.chemistry.points import Points
    from farm.kernels.potential import Potential
    from farm.runs.live import Run
    from farm.runs.stored import Stored

Table = TypeVar("Table", bound=Settings)


@dataclass(frozen=True)
class Job:
    """Everything in a job file, in atomic units."""

    name: str
    tables: dict[str, Any]  # as written, with the overrides applied
    context: Context
    seed: int
    frames: list[System]
    engine: Engine
    guide: Engine | None
    coordinates: dict[str, Expression]
    farm: FarmSettings
    slurm: SlurmSettings
    driver_name: str
    driver_type: type[Driver[Any]]
    settings: Settings  # the driver's table
    notes: list[str]
    ladder: tuple[Engine, ...] = ()  # cheaper levels than the engine, the cheapest first
    left_out: tuple[str, ...] = ()  # the keys that take their defaults, such as "mc.chains"
    stream: int = 0  # sets its random numbers apart from those of other jobs with the same seed
    has_gradient: bool = True  # the engine has an analytic one
    # For each of the driver's growable lists, its first entries, and those that were added later.
    additions: dict[str, list[list[Any]]] = field(default_factory=dict)

    @property
    def system(self) -> System:
        return self.frames[0]

    @property
    def systems(self) -> list[System]:
        """The frames that the driver uses."""
        return self.frames if self.driver_type.uses_every_frame else [self.system]

    @property
    def natural(self) -> bool:
        return self.context.natural

    def with_farm(self, **changes: Any) -> Job:
        return replace(self, farm=self.farm.model_copy(update=changes))

    def at(self, positions: Floats) -> Job:
        """The same job, with its atoms in other places."""
        system = copy.copy(self.system)
        system.positions = positions
        return replace(self, frames=[system])

    def rng(self, *index: int) -> np.random.Generator:
        """The random stream of the walker with this index."""
        seeds = np.random.SeedSequence([self.seed, self.stream], spawn_key=index)
        return np.random.default_rng(seeds)

    def condition(self, key: str, text: str) -> Expression:
        """Parse the condition that the driver's setting `key` holds."""
        with blaming(f"{self.driver_name}.{key}"):
            return expressions.parse(text, self.system, self.coordinates, condition=True)


class Driver(Generic[Table]):
    """A method. Its constructor refuses bad input, and computes nothing."""

    settings_type: ClassVar[type[Settings]] = Settings
    extendable: ClassVar[tuple[str, ...]] = ("steps",)  # keys that may be raised in a run folder
    adjustable: ClassVar[tuple[str, ...]] = ()  # keys that may change, with * for any name
    growable: ClassVar[tuple[str, ...]] = ()  # lists that may gain entries in a run folder
    copies: ClassVar[str | None] = None  # the key that counts independent walkers
    uses_engine: ClassVar[bool] = True  # or else a job has no [engine] and no [system]
    uses_guide: ClassVar[bool] = False
    uses_ladder: ClassVar[bool] = False
    uses_every_frame: ClassVar[bool] = False  # of the geometry file, and not the first alone
    for_cells: ClassVar[bool] = False  # it can treat a periodic system
    citations: tuple[str, ...] = ()
    side_program: Engine | None = None  # for a property other than the energy

    def __init__(self, job: Job) -> None:
        self.job = job
        self.settings = cast(Table, job.settings)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        """The values of keys that are None if they are left out, since they depend on the job."""
        return {}

    @classmethod
    def state_point(cls, job: Job) -> list[float]:
        """The temperature, or the like. Jobs that differ in it draw different random numbers."""
        return []

    def try_out(self, potential: Potential | None, on_xtb: Callable[[Floats], Points]) -> list[str]:
        """Make a brief trial that sharpens the two estimates below. Returns any warnings.

        `potential` is the guide's or the engine's, if that is compiled and needs no fit.
        `on_xtb` gives rough energies and gradients of any geometries.
        """
        return []

    def plan(self) -> list[Stage]:
        """The work ahead, for `pesfarm check` and `pesfarm scale`."""
        return []

    def guide_work(self) -> GuideWork | None:
        """The work ahead on a guide, for `pesfarm check`."""
        return None

    @classmethod
    def system_of(cls, settings: Table, notes: list[str]) -> System:
        """For a driver that does not use an engine: the system that its own table implies."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Compile kernels, before any worker has to wait for that."""

    def run(self, run: Run) -> None:
        """Do the work. A resumed run calls this again from the top."""
        raise NotImplementedError

    def analyse(self) -> Analysis:
        """Called at the end, and now and then on the way."""
        raise NotImplementedError

    @staticmethod
    def describe(run: Stored) -> Description:
        """The answer in words, from the summary alone. It is called once there are results.

        With no answers, the report states the first result by its name.
        """
        return Description([])

    @staticmethod
    def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
        """Captions and plots for the report, from the stored results and data alone."""
        return iter(())

    @staticmethod
    def overlays(runs: Sequence[Stored]) -> Iterator[tuple[str, Figure]]:
        """Plots that compare a run of this driver, which comes first, with others."""
        return iter(())
