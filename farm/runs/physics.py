"""What a run folder must agree with before it is resumed: all that determines the answer."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from farm.child.usercode import file_digest
from farm.coordinator import Prepared
from farm.errors import InputError
from farm.inputs.job import Job

_CONTENT = "content "  # marks a digest, which is no use to show


def _digest(*parts: Any) -> str:
    data = b"".join(np.asarray(part).tobytes() for part in parts)
    return _CONTENT + hashlib.sha256(data).hexdigest()[:32]


def _flat(prefix: str, value: Any) -> dict[str, Any]:
    if isinstance(value, Mapping):
        parts = [_flat(f"{prefix}.{key}", item) for key, item in value.items()]
        return {key: item for part in parts for key, item in part.items()}
    if isinstance(value, Path):
        return {prefix: _CONTENT + str(file_digest(str(value)))}
    if isinstance(value, list) and any(isinstance(item, Path) for item in value):
        return {prefix: _CONTENT + " ".join(str(file_digest(str(item))) for item in value)}
    return {prefix: list(value) if isinstance(value, tuple) else value}


def _of_engine(key: str, prepared: Prepared) -> dict[str, Any]:
    if prepared.launch is None:
        return _flat(key, prepared.engine.model_dump())
    options = {"name": prepared.engine.name} | prepared.launch.program.options
    files = "function" if "function" in options else "files"
    return _flat(key, options) | {f"{key}.{files} (its code)": _CONTENT + prepared.identity.content}


def describe(job: Job, engine: Prepared, guide: Prepared | None) -> dict[str, Any]:
    """Values in atomic units, by the job file's keys."""
    frames = job.frames
    where = "positions" if job.natural else "geometry"
    return {
        "driver": job.driver_name,
        "seed": job.seed,
        f"system.{where}": _digest(*(part for f in frames for part in (f.symbols, f.positions))),
        "system.charge": sorted({frame.charge for frame in frames}),
        "system.multiplicity": sorted({frame.multiplicity for frame in frames}),
        "system.masses" if job.natural else "system.isotopes": _digest(job.system.masses.round(3)),
        f"system.{where} (the charge or spin of a frame)": _digest(
            [(frame.charge, frame.multiplicity) for frame in frames]
        ),
        **_of_engine("engine", engine),
        **(_of_engine("guide", guide) if guide else {}),
        **_flat("coordinates", job.tables.get("coordinates", {})),
        "coordinates (their order)": list(job.coordinates),
        **_flat(job.driver_name, job.settings.model_dump(exclude={*job.driver_type.adjustable})),
    }


def check_unchanged(job: Job, before: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    """Refuse any change but a longer run."""
    tables = {job.driver_name: job.settings, "engine": job.engine, "guide": job.guide}
    # A key that an earlier release lacked is as good as its default.
    defaulted = {
        f"{name}.{key}"
        for name, table in tables.items()
        if table is not None
        for key in type(table).model_fields.keys() - table.model_fields_set
    }
    extendable = {f"{job.driver_name}.{key}" for key in job.driver_type.extendable}
    for key in now | before:
        old, new = before.get(key), now.get(key)
        if old == new or (key not in before and key in defaulted):
            continue
        if key in extendable and old is not None and new is not None:
            if new > old:
                continue
            raise InputError(
                f"{key} can be raised in {folder}, but not lowered; choose a new --out"
            )
        is_shown = not any(isinstance(v, float) or str(v).startswith(_CONTENT) for v in (old, new))
        raise changed(key + (f" (from {old!r} to {new!r})" if is_shown else ""), folder)


def changed(what: str, folder: Path) -> InputError:
    return InputError(
        f"{what} has changed since the run in {folder} began. Change it back to resume that run, "
        "or choose a new --out; set farm.cache to share results between runs"
    )
