"""Reading and validating a job file."""

from __future__ import annotations

import copy
import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from farm.basics import plugins
from farm.basics.advice import explained
from farm.basics.errors import InputError, suggest
from farm.basics.text import read_text
from farm.chemistry.cell import supercell_matrix
from farm.chemistry.elements import PARTICLE, assign_isotopes
from farm.chemistry.formats.boundaries import Boundaries
from farm.chemistry.system import System, read_systems
from farm.chemistry.units import UNITS
from farm.engines.base import Engine, NoEngine, parse_engine
from farm.inputs import expressions
from farm.inputs.expressions import Expression
from farm.inputs.settings import Context, Settings, blaming, label
from farm.inputs.tables import FarmSettings, SlurmSettings, SystemSettings, TopLevel
from farm.runs.defaults import keys_left_out, with_defaults
from farm.runs.driver import Driver, Job
from farm.runs.origins import begun_now

JobSource = str | os.PathLike[str] | Mapping[str, Any]

_TABLES = ("system", "engine", "ladder", "guide", "coordinates", "farm", "slurm")
_MOST_LEVELS = 6


def parse_override(text: str) -> tuple[str, Any]:
    """Split TABLE.KEY=VALUE. The value is TOML where it reads as such, and otherwise text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set takes TABLE.KEY=VALUE, such as pimd.steps=500, not {text!r}")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def load_job(
    source: JobSource,
    overrides: Mapping[str, Any] | None = None,
    driver: type[Driver[Any]] | None = None,
) -> Job:
    """Read a job file, or take its tables as a mapping. `driver` is one with no entry point."""
    if isinstance(source, Mapping):
        name = "job"
        folder = Path.cwd()
        tables = copy.deepcopy(dict(source))
    else:
        path = Path(source)
        name = path.stem
        folder = path.absolute().parent
        try:
            tables = _toml(read_text(path, megabytes=10))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(
                f'{path} is not valid TOML: {error}. Text and units go in straight quotes: "300 K"'
            ) from None
    for key, value in (overrides or {}).items():
        _override(tables, key, value)
    return _validate(name, folder, tables, driver)


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:  # text from a web page or a PDF has these
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))


def _override(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(f"cannot set {key}: {parent} is not a table")
    tables[last] = value


def _driver_name(tables: dict[str, Any], drivers: list[str]) -> str:
    known = [*TopLevel.model_fields, *_TABLES, *drivers]
    for key in tables:
        if key not in known:
            raise InputError(f"{key}: unknown table or key; {suggest(str(key), known)}")
    present = [name for name in drivers if name in tables]
    if len(present) != 1:
        found = " and ".join(f"[{name}]" for name in present) or "none"
        choices = ", ".join(f"[{name}]" for name in sorted(drivers))
        raise InputError(f"a job has exactly one driver's table ({choices}); this has {found}")
    return present[0]


def _validate(
    name: str, folder: Path, tables: dict[str, Any], driver: type[Driver[Any]] | None
) -> Job:
    driver_name = _driver_name(
        tables, [driver.__name__.lower()] if driver else list(plugins.available("driver"))
    )
    driver_type = driver or plugins.load("driver", driver_name)
    for table in ("system", "engine"):
        if table not in tables and driver_type.uses_engine:
            raise InputError(f"the job needs a table [{table}]")
        if table in tables and not driver_type.uses_engine:
            raise InputError(f"{table}: the {driver_name} driver uses none; remove the table")
    top_keys = {key: tables[key] for key in TopLevel.model_fields if key in tables}
    top = TopLevel.parse("", top_keys, Context(folder))
    context = Context(folder, top.units == "natural")
    settings = driver_type.settings_type.parse(driver_name, tables[driver_name], context)
    if "guide" in tables and not driver_type.uses_guide:
        raise InputError(f"guide: the {driver_name} driver uses no guide; remove the table")
    notes: list[str] = []
    if driver_type.uses_engine:
        frames = _frames(SystemSettings.parse("system", tables["system"], context), context, notes)
        engine = parse_engine("engine", tables["engine"], context)
    else:
        frames = [driver_type.system_of(settings, notes)]
        engine = NoEngine(name="none")
    if frames[0].cell is not None and not driver_type.for_cells:
        raise InputError(
            f"system.periodic: the {driver_name} driver cannot treat a periodic system"
        )
    if len(frames) > 1 and not driver_type.uses_every_frame:
        notes.append(
            explained(
                "geometry-file",
                f"The geometry file has {len(frames)} frames, and only the first is used.",
            )
        )
    guide = parse_engine("guide", tables["guide"], context) if "guide" in tables else None
    for table, parsed in ((driver_name, settings), ("engine", engine), ("guide", guide)):
        notes += _unused_keys(table, parsed, tables) if parsed else []
    job = Job(
        name=name,
        tables=tables,
        context=context,
        seed=top.seed,
        frames=frames,
        engine=engine,
        guide=guide,
        ladder=_ladder(tables, context, driver_type, engine, guide),
        coordinates=_coordinates(tables.get("coordinates", {}), frames[0]),
        farm=FarmSettings.parse("farm", tables.get("farm", {}), context),
        slurm=SlurmSettings.parse("slurm", tables.get("slurm", {}), context),
        driver_name=driver_name,
        driver_type=driver_type,
        settings=settings,
        notes=notes,
    )
    return begun_now(with_defaults(replace(job, left_out=keys_left_out(job)), {}))


def _ladder(
    tables: Mapping[str, Any],
    context: Context,
    driver_type: type[Driver[Any]],
    engine: Engine,
    guide: Engine | None,
) -> tuple[Engine, ...]:
    given = tables.get("ladder", [])
    levels = given if isinstance(given, list) else [given]
    if not levels:
        return ()
    if not driver_type.uses_ladder:
        raise InputError("ladder: this driver uses none; remove the table")
    if engine.is_compiled:
        raise InputError(f"ladder: {engine.name} costs too little to gain from one; remove it")
    if driver_type.uses_guide and not (guide and guide.needs_fit and guide.is_faithful):
        raise InputError('ladder: it serves a guide that grows; write name = "learned" in [guide]')
    if len(levels) > _MOST_LEVELS:
        raise InputError(f"ladder: it takes up to {_MOST_LEVELS} levels")
    return tuple(
        parse_engine(f"ladder[{number}]", table, context)
        for number, table in enumerate(levels, start=1)
    )


def _unused_keys(name: str, settings: Settings, tables: Mapping[str, Any]) -> list[str]:
    given = settings.model_fields_set | {f"[{table}]" for table in tables}
    lacking = {
        key: f"without {needed}"
        for key, needed in settings.keys_that_need.items()
        if needed.split()[0] not in given
    }
    return [
        explained("unused-setting", f"{name}.{key} has no effect {why}.")
        for key, why in {**lacking, **settings._idle_keys()}.items()
        if key in given
    ]


def _frames(table: SystemSettings, context: Context, notes: list[str]) -> list[System]:
    model_keys = {"masses", "positions"}
    if context.natural:
        if table.model_fields_set != model_keys or table.masses is None or not table.positions:
            raise InputError('system: with units = "natural", give masses and positions alone')
        if len(set(map(len, table.positions))) > 1:
            raise InputError("system.positions: every row must have the same length")
        with blaming("system"):
            return [System([PARTICLE] * len(table.positions), table.positions, masses=table.masses)]
    if table.model_fields_set & model_keys:
        raise InputError('system: masses and positions need units = "natural" at the top')
    if table.smiles:
        frames = [_built(table.smiles, table)]
    elif table.geometry:
        unit = UNITS["length"][table.length_unit] if table.length_unit else None
        state = table.charge, table.multiplicity
        frames = read_systems(
            table.geometry, *state, notes, unit, _boundaries(table), table.magnetic_moments
        )
    else:
        raise InputError(
            'system.geometry: this key is required, as in geometry = "water.xyz", or smiles = "O"'
        )
    with blaming("system.isotopes"):
        for atom, mass in assign_isotopes(frames[0].symbols, table.isotopes).items():
            frames[0].masses[atom] = mass
    return frames


def _built(smiles: str, table: SystemSettings) -> System:
    from farm.chemistry.smiles import system_of  # late, since RDKit is slow to import

    for key in sorted(table.model_fields_set - {"smiles", "charge", "multiplicity", "isotopes"}):
        raise InputError(f"system.{key}: that is for a geometry file, and cannot go with smiles")
    with blaming("system.smiles"):
        return system_of(smiles, table.charge, table.multiplicity)


def _boundaries(table: SystemSettings) -> Boundaries:
    if not table.periodic and (given := {"cell", "supercell"} & table.model_fields_set):
        raise InputError(f"system.{min(given)}: that needs periodic = true")
    with blaming("system.supercell"):
        matrix = None if table.supercell is None else supercell_matrix(table.supercell)
    return Boundaries(table.periodic, table.cell, matrix)


def _coordinates(table: object, system: System) -> dict[str, Expression]:
    if not isinstance(table, dict):
        raise InputError(f"coordinates: expected a table, not {table!r}")
    parsed: dict[str, Expression] = {}
    for name, text in table.items():
        with blaming(f"coordinates.{name}"):
            label(name)
            if not isinstance(text, str):
                raise ValueError('expected an expression in quotes, such as "distance(1, 2)"')
            parsed[name] = expressions.parse(text, system, parsed)
    return parsed
