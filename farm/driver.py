"""What a driver is. It knows nothing of backends or caches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar, cast

from farm.inputs.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from farm.inputs.job import Job
    from farm.runs.live import Run
    from farm.runs.stored import Stored

Table = TypeVar("Table", bound=Settings)


class Value(NamedTuple):
    """A result: a number or a list, with one standard error where it has one."""

    value: Any
    error: Any = None
    unit: str = ""


class Stage(NamedTuple):
    """A part of the work, for estimates: each walker asks for `rounds` batches, one by one."""

    name: str
    walkers: int
    batch: int
    rounds: int
    gradients: bool = True

    @property
    def evaluations(self) -> int:
        return self.walkers * self.batch * self.rounds


@dataclass
class Analysis:
    """What is known so far. The first result is the headline."""

    results: dict[str, Value] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)  # arrays and dictionaries, for data.h5
    failure: str | None = None  # why a run that reached its end has failed nonetheless


class Driver(Generic[Table]):
    """A method. Its constructor refuses bad input, and computes nothing."""

    settings_type: ClassVar[type[Settings]] = Settings
    extendable: ClassVar[tuple[str, ...]] = ("steps",)  # keys that may be raised in a run folder
    adjustable: ClassVar[tuple[str, ...]] = ()  # keys that only the analysis reads
    copies: ClassVar[str | None] = None  # the key that counts independent walkers
    uses_guide: ClassVar[bool] = False
    uses_every_frame: ClassVar[bool] = False  # of the geometry file, and not the first alone
    citations: tuple[str, ...] = ()

    def __init__(self, job: Job) -> None:
        self.job = job
        self.settings = cast(Table, job.settings)

    def plan(self) -> list[Stage]:
        """The work ahead, for `pesfarm check` and `pesfarm scale`."""
        return []

    def prepare(self) -> None:
        """Compile kernels, before any worker has to wait for that."""

    def run(self, run: Run) -> None:
        """Do the work. A resumed run calls this again from the top."""
        raise NotImplementedError

    def analyse(self) -> Analysis:
        """Called at the end, and now and then on the way."""
        raise NotImplementedError

    @staticmethod
    def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
        """Captions and plots for the report, from the stored results and data alone."""
        return iter(())

    @staticmethod
    def overlays(runs: Sequence[Stored]) -> Iterator[tuple[str, Figure]]:
        """Plots that compare a run of this driver, which comes first, with others."""
        return iter(())
