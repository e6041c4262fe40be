"""The tables that all jobs share: the top level, [system], [farm] and [slurm]."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from farm.chemistry.units import parse
from farm.inputs.settings import (
    Count,
    CountOrZero,
    Duration,
    Location,
    LocationOrSwitch,
    Number,
    Positive,
    Settings,
    Whole,
    any_case,
)

BackendName = Literal["serial", "local", "mpi", "dask"]


def _one_line(text: str) -> str:
    if not text or not text.isprintable():
        raise ValueError(f"must be one line of text, not {text!r}")
    return text


Line = Annotated[str, AfterValidator(_one_line)]


class TopLevel(Settings):
    """Keys before the first table."""

    seed: Annotated[Whole, Field(ge=0)] = 0
    """The root of every random stream. Repeats of one job need different seeds. Jobs for different
    systems, temperatures or substitutions draw different numbers from one seed."""
    units: Annotated[Literal["physical", "natural"], any_case] = "physical"
    """The system of units. With "natural", values are bare numbers and hbar = kB = 1."""


class SystemSettings(Settings):
    """The molecule or model."""

    geometry: Location | None = None
    """A geometry file. Drivers other than `evaluate` start from its first frame."""
    smiles: Annotated[str, Field(min_length=1, max_length=2000)] | None = None
    """The molecule as SMILES, such as "CCO", in the place of `geometry`. Its atoms are numbered as
    they are written, and then come the hydrogens that it leaves out."""
    charge: Whole | None = None
    """The total charge. The default is what the file states, or 0."""
    multiplicity: Count | None = None
    """The spin multiplicity, 2S + 1. The default is what the file states, or what a molecule's
    magnetic moments add up to. With neither it is 1, and a molecule whose triplet is lower is
    refused."""
    magnetic_moments: StrictBool = True
    """Take each atom's magnetic moment from the file, if it gives them."""
    length_unit: Annotated[Literal["angstrom", "bohr"], any_case] | None = None
    """The unit of the geometry file. The default is what the file states, or angstrom."""
    isotopes: dict[str, str] = Field(default_factory=dict)
    """The table of isotopes, by element or atom number, as in `{ Li = "Li6" }`. The default is the
    most abundant."""
    periodic: StrictBool | None = None
    """Repeat the system along three lattice vectors. If this is left out, a file whose atoms come
    near their images is refused."""
    cell: list[Number] | list[list[Number]] | None = None
    """The cell, as three lengths or three vectors in the file's unit of length. The default is the
    file's cell."""
    supercell: list[Whole] | list[list[Whole]] | None = None
    """The number of cells along each vector, as in `[2, 2, 2]`, or three rows that give the new
    vectors in terms of the cell's. The file's own atoms keep their numbers."""
    masses: list[Positive] | None = None
    """The mass of each particle, in natural units."""
    positions: list[list[float]] | None = None
    """A row of one to three coordinates for each particle, in natural units."""


class FarmSettings(Settings):
    """How evaluations are run. No key here changes the answer."""

    backend: Annotated[BackendName, any_case] | None = None
    """The kind of workers. The default is "mpi" under a launcher with several tasks, and otherwise
    "local"."""
    workers: Annotated[Count, Field(le=100_000)] | None = None
    """The number of workers. The default is the allowed cores divided by one worker's, or all that
    MPI or Dask offers."""
    threads: Annotated[Count, Field(le=4096)] = 1
    """The number of threads for each worker, or for each of its `ranks`."""
    ranks: Annotated[Count, Field(le=100_000)] = 1
    """The number of MPI ranks for each worker's program, with a `socket`, `ase` or `python`
    engine."""
    nodes: Count = 1
    """The number of nodes of a SLURM allocation over which each worker's ranks are spread."""
    gpus: CountOrZero = 0
    """The number of GPUs for each worker, on all its nodes together. With 0, every worker sees them
    all."""
    launcher: Annotated[list[Line], Field(min_length=1)] | None = None
    """What starts a worker's ranks, such as `["srun", "--mpi=pmix"]`. The default is `mpiexec`. The
    counts and hosts are added, unless it has `{ranks}`, `{threads}` or `{hosts}` of its own."""
    cache: LocationOrSwitch = True
    """The cache folder. With true it is inside the run folder, and with false there is none."""
    timeout: Duration | None = None
    """The time limit of one evaluation. The default is 100 times the longest of its kind so far,
    and at least an hour. The first of its kind has no limit."""
    retries: CountOrZero = 2
    """The number of further attempts after a failed one, each on a fresh process."""
    check_gradient: StrictBool = True
    """Before a run that uses gradients, compare one with a finite difference of the energy. Do so
    again at the points that a guide cannot fit."""
    scratch: Location | None = None
    """Where engine processes make their scratch folders. The default is each node's TMPDIR."""
    time_limit: Duration | None = None
    """The time after which the run stops, ready to resume."""
    report: StrictBool = True
    """Write report.html at the end. `pesfarm report` can write it later."""
    scheduler: str | None = None
    """An existing Dask scheduler: its address, or its scheduler file, which is looked for in the
    folder where the command runs."""
    dask_workers: Annotated[Literal["local", "srun", "elastic"], any_case] = "local"
    """Where our own Dask cluster's workers run: here, in this allocation, or as SLURM jobs."""
    interface: str | None = None
    """The network interface, such as "ib0", for Dask workers on other nodes."""
    worker_wait: Duration | None = None
    """How long to wait with no Dask worker. The default is 2 min, or 24 h for elastic workers."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scheduler and self.dask_workers != "local":
            raise ValueError("give either scheduler or dask_workers, not both")
        for name, count in ("ranks", self.ranks), ("gpus", self.gpus):
            if count % self.nodes:
                raise ValueError(f"{name} = {count} cannot be shared evenly by {self.nodes} nodes")
        return self

    @property
    def wants_dask(self) -> bool:
        """Whether the workers are not those of this machine or of MPI."""
        return bool(self.scheduler) or self.dask_workers != "local"

    @property
    def cores(self) -> int:
        """Of one worker."""
        return self.ranks * self.threads

    @property
    def cores_per_node(self) -> int:
        return self.cores // self.nodes

    def for_one_process(self) -> Self:
        """These settings with one rank, no GPU and no launcher, as a guide runs."""
        return self.model_copy(update={"ranks": 1, "nodes": 1, "gpus": 0, "launcher": None})


_SLURM_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", re.ASCII)


def _slurm_seconds(value: object) -> float:
    """Read a time as sbatch writes it, or with a unit."""
    match = _SLURM_TIME.fullmatch(str(value).strip())
    if match is None:
        seconds = parse(value, "duration")
    else:
        days, first, second, third = match.groups()
        sizes = (3600, 60, 1) if days or third else (60, 1, 0)
        parts = zip((days, first, second, third), (86400, *sizes), strict=True)
        seconds = sum(int(part or 0) * size for part, size in parts)
    if seconds <= 0:
        raise ValueError(f"must be positive, not {value!r}")
    return seconds


def _directive(text: str) -> str:
    if not re.fullmatch(r"--[a-z][a-z-]*(=.+)?", text):
        raise ValueError(f'write a directive as "--name" or "--name=value", not {text!r}')
    return text


class SlurmSettings(Settings):
    """What `pesfarm submit` and elastic Dask workers ask SLURM for."""

    nodes: Count | None = None
    """The number of nodes."""
    ntasks: Count | None = None
    """The number of tasks. Under MPI, one of them coordinates."""
    time: Annotated[float, BeforeValidator(_slurm_seconds)] = 3600.0
    """The time limit of one allocation, as "2 h" or as sbatch writes it. The default is an hour."""
    partition: Line | None = None
    """The partition."""
    account: Line | None = None
    """The account to charge."""
    modules: list[Line] = Field(default_factory=list)
    """A list of environment modules to load."""
    directives: list[Annotated[Line, AfterValidator(_directive)]] = Field(default_factory=list)
    """A list of further options for sbatch, such as "--mem-per-cpu=4G"."""
    launcher: Annotated[list[Line], Field(min_length=1)] | None = None
    """The command that starts the MPI ranks, such as `["srun", "--mpi=pmix"]` or `["mpiexec"]`."""
    max_requeues: CountOrZero = 20
    """How often a job may requeue itself."""
