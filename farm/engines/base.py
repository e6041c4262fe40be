"""What an engine is: a table of settings that gives either a program or a compiled potential."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import BeforeValidator, JsonValue

from farm.basics import plugins
from farm.basics.errors import InputError
from farm.chemistry.system import System
from farm.inputs.settings import Context, Name, Settings, blaming
from farm.inputs.tables import FarmSettings

if TYPE_CHECKING:
    from farm.kernels.potential import Potential


def _plain(value: Any) -> Any:
    """Tuples and arrays from the Python API become lists."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


Options = Annotated[dict[str, JsonValue], BeforeValidator(_plain)]


@dataclass(frozen=True)
class Program:
    """What an engine process runs: `calculator(options | setup, threads)`.

    `options` is all that determines the results, and goes into the cache key. `setup` does not.
    """

    calculator: str  # "module:Class"
    options: dict[str, Any]
    setup: dict[str, Any] = field(default_factory=dict)
    python: str | None = None  # another interpreter than the worker's own
    paths: tuple[str, ...] = ()  # added to its module path


class Engine(Settings):
    """The settings of an engine that runs in supervised processes."""

    for_models: ClassVar[bool] = False
    for_molecules: ClassVar[bool] = True
    for_cells: ClassVar[bool] = False  # it can treat a periodic system
    takes_launcher: ClassVar[bool] = False  # it can start a program of several MPI ranks
    takes_moments: ClassVar[bool] = False  # it starts from each atom's magnetic moment
    can_use_gpus: ClassVar[bool] = True
    # What a method may need to know of a surface, to choose its defaults:
    is_compiled: ClassVar[bool] = False  # it runs inside the walkers' own loops
    has_fixed_bonds: ClassVar[bool] = False  # it cannot describe a reaction
    knows_its_limits: ClassVar[bool] = False  # it notes when it extrapolates
    is_costly: ClassVar[bool] = False  # though compiled, it takes far longer than a method's step
    is_faithful: ClassVar[bool] = False  # as a guide, it can stand in for the engine's dynamics
    how_to_improve: ClassVar[str] = "improve the guide"  # if the dynamics blow up on it
    citations: ClassVar[tuple[str, ...]] = ()

    name: Name
    """The engine."""

    def program(self) -> Program:
        raise NotImplementedError

    def fitted_to(self) -> dict[str, Any] | None:
        """For a fitted surface, the table of the engine that it stands for, if it knows that."""
        return None

    def summands(self) -> list[tuple[float, Engine]]:
        """The weights and the single engines that this one is the sum of. Empty if it is no sum."""
        return []

    def yields(self, other: Engine) -> bool:
        """Whether its answers hold that engine's energy too, in their details under "yields"."""
        return False

    @property
    def yielded_as(self) -> str:
        """Its energy's name there."""
        return ""

    @property
    def rung(self) -> tuple[int, int] | None:
        """The rank of its method and that of its basis, if both can be improved systematically."""
        return None

    @property
    def takes_any_molecule(self) -> bool:
        """Whether its settings mean the same for other atoms, charges and spins than the job's."""
        return False

    @property
    def needs_fit(self) -> bool:
        """Whether it can only be a guide, which a driver fits to the engine."""
        return False

    def check(self, system: System) -> None:
        """Raise InputError if this engine cannot treat the system."""
        if system.is_model and not self.for_models:
            raise InputError(f'engine: {self.name} needs a molecule, not units = "natural"')
        if not system.is_model and not self.for_molecules:
            raise InputError(f'engine: {self.name} is a model; it needs units = "natural"')

    def check_boundaries(self, system: System) -> None:
        if system.cell is not None and not self.for_cells:
            raise InputError(
                f"engine: {self.name} cannot treat a periodic system; ase, python, socket, xtb, "
                "qtip4pf and learned can"
            )

    def check_moments(self, system: System) -> None:
        """Raise InputError if the atoms' moments say more than a multiplicity can."""
        if system.has_magnetic_order and not self.takes_moments:
            raise InputError(
                f"engine: the geometry file gives each atom a magnetic moment, and {self.name} "
                "cannot be given those; the ase engine can. To leave them out, write "
                "magnetic_moments = false in [system]"
            )

    def check_worker(self, farm: FarmSettings) -> None:
        """Raise InputError if this engine cannot use what each worker is to get."""
        if (farm.ranks > 1 or farm.launcher) and not self.takes_launcher:
            raise InputError(
                f"farm.{'ranks' if farm.ranks > 1 else 'launcher'}: {self.name} is no MPI program; "
                "give its workers farm.threads instead"
            )
        if farm.gpus and not self.can_use_gpus:
            raise InputError(f"farm.gpus: {self.name} cannot use a GPU")


class CompiledEngine(Engine):
    """An engine so cheap that it runs inside the walkers' own loops, uncached."""

    can_use_gpus = False
    is_compiled = True
    has_fixed_bonds = True
    reads_geometry: ClassVar[bool] = False  # its potential depends on which atoms start bonded

    def potential(self, system: System) -> Potential:
        raise NotImplementedError

    def zeroth_order(self) -> tuple[Engine, System] | None:
        """The engine that this one is a correction to, if any, and the system to set it up for."""
        return None

    def potential_over(self, zeroth_order: Potential) -> Potential:
        """In the place of `potential`, for an engine that has a zeroth order."""
        raise NotImplementedError

    def warnings(self, potential: Potential) -> list[str]:
        """What a potential has noted while it was used."""
        return []


class NoEngine(CompiledEngine):
    """What a driver has that never asks for an energy."""

    for_cells = True

    def potential(self, system: System) -> Potential:
        from farm.kernels.potential import Potential

        return Potential(0, system.masses)


def parse_engine(key: str, table: object, context: Context) -> Engine:
    if not isinstance(table, Mapping) or not isinstance(table.get("name"), str):
        choices = ", ".join(sorted(plugins.available("engine")))
        raise InputError(f"{key}.name: this key is required; choose from {choices}")
    with blaming(f"{key}.name"):
        kind: type[Engine] = plugins.load("engine", table["name"].strip())
    return kind.parse(key, dict(table), context)
