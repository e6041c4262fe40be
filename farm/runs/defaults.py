"""The values of the keys that a job leaves out.

A run stores them, and goes on with them. So a default can improve, and leave that run as it is.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from farm.basics.files import plain
from farm.inputs.settings import Settings
from farm.runs.driver import Job


def tables_of(job: Job) -> dict[str, Settings]:
    """Those that determine the answer, by their names in the job file."""
    tables = {job.driver_name: job.settings, "engine": job.engine}
    return tables | ({"guide": job.guide} if job.guide else {})


def keys_left_out(job: Job) -> tuple[str, ...]:
    """Of a job as it was read."""
    return tuple(
        f"{name}.{key}"
        for name, table in tables_of(job).items()
        for key in type(table).model_fields
        if key not in table.model_fields_set
    )


def defaults_of(job: Job) -> dict[str, Any]:
    """As run.json holds them. Keys that a finished run may change freely are not among them."""
    free = job.driver_type.adjustable
    return {
        f"{name}.{key}": plain(value)
        for name, table in tables_of(job).items()
        for key, value in table
        if f"{name}.{key}" in job.left_out and (name != job.driver_name or key not in free)
    }


def with_defaults(job: Job, stored: Mapping[str, Any]) -> Job:
    """The job with the defaults that a run has stored, and the driver's own for what is open."""
    today = defaults_of(job)
    job = _changed(
        job, {key: stored[key] for key in today if stored.get(key, today[key]) != today[key]}
    )
    chosen = job.driver_type.defaults(job)
    still_open = [key for key in chosen if getattr(job.settings, key) is None]
    return _changed(job, {f"{job.driver_name}.{key}": chosen[key] for key in still_open})


def without_gradient(job: Job) -> Job:
    """The job, with the defaults that suit an engine which has energies alone."""
    plain_job = replace(job, has_gradient=False)
    usual, chosen = map(job.driver_type.defaults, (job, plain_job))
    keys = {f"{job.driver_name}.{key}": key for key in chosen if chosen[key] != usual[key]}
    return _changed(plain_job, {name: chosen[keys[name]] for name in keys.keys() & job.left_out})


def _changed(job: Job, values: Mapping[str, Any]) -> Job:
    tables: dict[str, Any] = tables_of(job)
    for key, value in values.items():
        name, field = key.split(".")
        tables[name] = tables[name].model_copy(update={field: value})
    settings = tables[job.driver_name]
    return replace(job, settings=settings, engine=tables["engine"], guide=tables.get("guide"))
