"""Running a job from start to finish, or from where it stopped."""

import contextlib
import errno
import logging
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from farm import stopping
from farm.backends.choose import join_launcher
from farm.coordinator import Coordinator, Prepared, open_cache
from farm.driver import Driver
from farm.errors import EvaluationError, FarmError, RunError, Stopped
from farm.inputs.job import Job, JobSource, load_job
from farm.runs import physics
from farm.runs.folder import (
    Earlier,
    default_folder,
    inspect,
    logging_to,
    make_folder,
    remove_partial_files,
)
from farm.runs.keeper import Keeper, Watcher
from farm.runs.lock import Lock
from farm.runs.stored import Stored, plain

log = logging.getLogger("pesfarm")


class Checked(NamedTuple):
    """A job that has passed every check that can be made without computing."""

    driver: Driver[Any]
    engine: Prepared
    guide: Prepared | None
    physics: dict[str, Any]

    @classmethod
    def of(cls, job: Job) -> "Checked":
        driver = job.driver_type(job)
        systems = job.frames if driver.uses_every_frame else [job.system]
        engine = Prepared.of(job.engine, systems, job.farm)
        guide = Prepared.of(job.guide, [job.system], job.farm, "guide") if job.guide else None
        return cls(driver, engine, guide, plain(physics.describe(job, engine, guide)))


def run(
    job: JobSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    driver: type[Driver[Any]] | None = None,
) -> Stored:
    """Run or resume a job file, or its tables as a mapping, and return what `load` would.

    `overrides` has keys such as "pimd.steps". `driver` is a class of your own, whose table is its
    name in lower case. Raises InputError, RunError or Stopped.
    """
    with stopping.on_signals():
        join_launcher()
        loaded = load_job(job, overrides, driver)
        stored = execute(loaded, Path(out) if out else default_folder(loaded))
    if stored.status == "failed":
        raise RunError(stored.summary["message"])
    return stored


def execute(job: Job, folder: Path, watch: Watcher | None = None) -> Stored:
    """A run that reaches its end is returned, even if its driver calls it failed."""
    started = time.monotonic()
    join_launcher(job.farm)
    checked = Checked.of(job)
    make_folder(folder)
    try:
        with Lock(folder) as lock:
            earlier = inspect(folder, job, checked.physics)
            remove_partial_files(folder)
            with logging_to(folder):
                _drive(checked, folder.absolute(), lock, earlier, started, watch)
            stored = Stored(folder)
            if job.farm.report:
                from farm.report.page import write_report

                write_report(stored, job.driver_type)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk or the quota is full" if is_full else str(error.strerror or error)
        raise RunError(
            f"cannot write {error.filename or folder}: {cause}. What was stored is intact; mend "
            "that, and run the same command to resume"
        ) from error
    return stored


def _record(checked: Checked, earlier: Earlier) -> dict[str, Any]:
    version = checked.engine.identity.version
    notes = [*earlier.record.get("notes", ()), *earlier.notes]
    if (before := earlier.record.get("version", version)) != version:
        notes.append(f"The engine changed from {before} to {version} during this run.")
    files = earlier.record.get("files", {})
    return {"physics": checked.physics, "files": files, "version": version, "notes": notes}


def _drive(
    checked: Checked,
    folder: Path,
    lock: Lock,
    earlier: Earlier,
    started: float,
    watch: Watcher | None,
) -> None:
    driver, job = checked.driver, checked.driver.job
    with contextlib.ExitStack() as undo:
        if cache := open_cache(checked.engine, job.farm, folder, job.context.folder):
            undo.enter_context(cache)
        driver.prepare()
        coordinator = Coordinator(job.system, checked.engine, job.farm, job.slurm, cache, folder)
        undo.callback(coordinator.close)
        if checked.guide and not checked.guide.engine.needs_fit:
            from farm.guides import Guide

            coordinator.guide = undo.enter_context(Guide(checked.guide, job.system, job.farm))
        verb = "Resuming" if earlier.saved else "Starting"
        log.info("%s %s on the %s backend.", verb, job.name, coordinator.meter.backend)
        record = _record(checked, earlier)
        keeper = Keeper(driver, coordinator, folder, lock, earlier, record, started, watch)
        try:
            driver.run(keeper.run)
        except (Stopped, EvaluationError) as error:  # raised where every walker's state is whole
            keeper.save()
            keeper.conclude(error, "stopped" if isinstance(error, Stopped) else "failed")
            raise
        except BaseException as error:
            if not isinstance(error, FarmError | OSError):
                log.info("An unexpected error:", exc_info=True)
            with contextlib.suppress(Exception):
                keeper.conclude(error, "failed")
            raise
        coordinator.meter.stop()
        keeper.save()
        keeper.conclude(None, "finished")
