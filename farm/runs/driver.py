"""What a driver is, and the job that it is given. It knows nothing of backends or caches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from farm.basics.errors import InputError
from farm.chemistry.system import System
from farm.engines.base import Engine
from farm.inputs import expressions
from farm.inputs.expressions import Expression
from farm.inputs.settings import Context, Settings
from farm.inputs.tables import FarmSettings, SlurmSettings
from farm.runs.results import Analysis, Description, GuideWork, Stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    left_out: tuple[str, ...] = ()  # the keys that take their defaults, such as "mc.chains"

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

    def rng(self, *index: int) -> np.random.Generator:
        """The random stream of the walker with this index."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=index))

    def condition(self, key: str, text: str) -> Expression:
        """Parse the condition that the driver's setting `key` holds."""
        try:
            return expressions.parse(text, self.system, self.coordinates, condition=True)
        except ValueError as error:
            raise InputError(f"{self.driver_name}.{key}: {error}") from None


class Driver(Generic[Table]):
    """A method. Its constructor refuses bad input, and computes nothing."""

    settings_type: ClassVar[type[Settings]] = Settings
    extendable: ClassVar[tuple[str, ...]] = ("steps",)  # keys that may be raised in a run folder
    adjustable: ClassVar[tuple[str, ...]] = ()  # keys that only the analysis reads
    copies: ClassVar[str | None] = None  # the key that counts independent walkers
    uses_engine: ClassVar[bool] = True  # or else a job has no [engine] and no [system]
    uses_guide: ClassVar[bool] = False
    uses_every_frame: ClassVar[bool] = False  # of the geometry file, and not the first alone
    for_cells: ClassVar[bool] = False  # it can treat a periodic system
    citations: tuple[str, ...] = ()

    def __init__(self, job: Job) -> None:
        self.job = job
        self.settings = cast(Table, job.settings)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        """The values of keys that are None if they are left out, since they depend on the job."""
        return {}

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
