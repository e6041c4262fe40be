"""Running a job from start to finish, or from where it stopped."""

import contextlib
import errno
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from farm.backends.choose import join_launcher
from farm.basics.errors import EvaluationError, FarmError, RunError, Stopped
from farm.runs.checked import Checked
from farm.runs.driver import Driver, Job
from farm.runs.folder import Earlier, inspect, logging_to, make_folder, remove_partial_files
from farm.runs.lock import Lock
from farm.runs.recorder import Recorder, Watcher
from farm.runs.stored import Stored
from farm.scheduling.coordinator import Coordinator, open_cache
from farm.scheduling.spin import SpinRecord

Reporter = Callable[[Stored, type[Driver[Any]]], object]  # writes a finished run's page

log = logging.getLogger("pesfarm")


def execute(
    job: Job, folder: Path, report: Reporter | None = None, watch: Watcher | None = None
) -> Stored:
    """A run that reaches its end is returned, even if its driver calls it failed."""
    started = time.monotonic()
    join_launcher(job.farm)
    checked = Checked.of(job)
    make_folder(folder)
    try:
        with Lock(folder) as lock:
            checked, earlier = inspect(folder, checked)
            remove_partial_files(folder)
            with logging_to(folder):
                _drive(checked, lock, earlier, started, watch)
            stored = Stored(folder)
            lock.check()
            if report and job.farm.report:
                report(stored, job.driver_type)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk or the quota is full" if is_full else str(error.strerror or error)
        verb = "write" if is_full else "use"
        raise RunError(
            f"cannot {verb} {error.filename or folder}: {cause}. What was stored is intact; mend "
            "that, and run the same command to resume"
        ) from error
    return stored


def _drive(
    checked: Checked, lock: Lock, earlier: Earlier, started: float, watch: Watcher | None
) -> None:
    driver = checked.driver
    job = driver.job
    folder = lock.folder.absolute()
    with contextlib.ExitStack() as undo:
        if cache := open_cache(checked.engine, job.farm, folder, job.context.folder):
            undo.enter_context(cache)
        driver.prepare()
        coordinator = Coordinator(
            job.system,
            checked.engine,
            job.farm,
            job.slurm,
            cache,
            folder,
            checked.guide,
            spin=SpinRecord(**earlier.saved.spin),
        )
        undo.callback(coordinator.close)
        verb = "Resuming" if earlier.saved else "Starting"
        log.info("%s %s on the %s backend.", verb, job.name, coordinator.meter.backend)
        recorder = Recorder(checked, coordinator, lock, earlier, started, watch)
        undo.callback(recorder.close)
        try:
            try:
                recorder.checks.begin()
                driver.run(recorder.run)
                recorder.checks.finish()
            finally:  # a guide's failure comes first, since it causes whatever else went wrong
                coordinator.check_guides()
        except (Stopped, EvaluationError) as error:  # raised where every walker's state is whole
            recorder.save()
            recorder.conclude(error, "stopped" if isinstance(error, Stopped) else "failed")
            raise
        except BaseException as error:
            if not isinstance(error, FarmError | OSError):
                log.info("An unexpected error:", exc_info=True)
            with contextlib.suppress(Exception):
                recorder.conclude(error, "failed")
            raise
        coordinator.meter.stop()
        recorder.save()
        recorder.conclude(None, "finished")
