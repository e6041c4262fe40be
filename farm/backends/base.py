"""What the scheduler expects of a backend."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from farm.chemistry.molecule import Molecule
from farm.engines.base import Program

# A molecule, its positions, whether the gradient is wanted, orbitals, and the program's number.
# Or packed walkers. All tasks of a chunk are for one program.
Task = tuple[tuple[Any, ...], bytes, bool, bytes | None, int] | bytes
Outcome = tuple[Any, ...]  # a kind from farm.child.wire, and its fields


class Identity(NamedTuple):
    """What an engine process says that it runs."""

    version: str
    content: str  # a digest of the user's files that it loaded
    files: tuple[tuple[str, str], ...] = ()  # their names and digests, for messages


class Ranks(NamedTuple):
    """The MPI ranks of an engine's own program."""

    total: int
    nodes: int
    launcher: tuple[str, ...]  # as the user gave it, or empty


class Share(NamedTuple):
    """What a worker has to itself on its host. Where that is empty, it uses all that it sees."""

    cores: tuple[int, ...] = ()
    gpus: tuple[str, ...] = ()


class Gpus(NamedTuple):
    """The GPUs that a worker can see."""

    names: tuple[str, ...] = ()
    are_bound: bool = False  # SLURM has given each task its own, so the names may repeat on a host


class Launch(NamedTuple):
    """How to start an engine process."""

    program: Program
    threads: int
    scratch: str | None
    expected: Identity | None = None
    molecules: tuple[Molecule, ...] = ()  # checked at the start
    ranks: Ranks | None = None
    share: Share = Share()
    others: tuple[tuple[Program, Identity], ...] = ()  # each gets a process when it is first needed

    def of_program(self, number: int) -> "Launch":
        program, expected = ((self.program, self.expected), *self.others)[number]
        return self._replace(program=program, expected=expected)


class Arrival(NamedTuple):
    worker: Hashable
    host: str
    cores: frozenset[int] = frozenset()  # that it may run on, if those are known
    gpus: Gpus = Gpus()
    memory: int = 0  # the bytes that all workers on its host may use together


class Report(NamedTuple):
    """Outcomes in the order of the chunk. Once the worker is idle, the rest were not begun."""

    worker: Hashable
    outcomes: list[Outcome]
    idle: bool


class Lost(NamedTuple):
    worker: Hashable


class Notice(NamedTuple):
    """A warning for the user."""

    text: str


Event = Arrival | Report | Lost | Notice


class Backend(Protocol):
    chunk_seconds: float  # short tasks travel in chunks of about this much work
    patience: float  # how long to wait while there is no worker
    expected: int | None  # how many workers are to come, if that is known

    def send(self, worker: Any, tasks: list[Task], timeout: float) -> None:
        """Give a chunk to an idle worker. `timeout` is for each task."""

    def assign(self, worker: Any, share: Share) -> None:
        """Confine the engine of a worker that has just arrived."""

    def poll(self, seconds: float, demand: int) -> list[Event]:
        """Sleep until something happens. `demand` tasks are waiting or running."""

    def close(self) -> None: ...


@runtime_checkable
class RunsWalkers(Backend, Protocol):
    """A backend whose workers may have other cores than the coordinator's."""

    def send_walkers(self, worker: Any, launch: Launch, packed: bytes, timeout: float) -> None:
        """Give an idle worker a single task, for another process than its engine's."""
