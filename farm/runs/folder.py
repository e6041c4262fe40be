"""Opening a run folder: is it free, is it this job's, and what does it hold?"""

import contextlib
import logging
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from farm.basics.errors import InputError
from farm.basics.files import PARTIAL
from farm.runs import checkpoint
from farm.runs.checked import Checked
from farm.runs.defaults import defaults_of, with_defaults
from farm.runs.driver import Job
from farm.runs.origins import origins_of, with_origins
from farm.runs.record import RECORD, read_record
from farm.runs.saved import Saved
from farm.runs.stored import DATA, SUMMARY, Stored

CHECKPOINT = "checkpoint.zip"
LOG = "run.log"
REPORT = "report.html"


def default_folder(job: Job) -> Path:
    return Path(f"{job.name}-run")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the run folder {folder}: {error.strerror}") from None


@dataclass
class Earlier:
    """What earlier invocations left."""

    record: dict[str, Any] = field(default_factory=dict)  # run.json
    saved: Saved = field(default_factory=Saved)  # the checkpoint
    totals: dict[str, float] = field(default_factory=dict)
    status: str | None = None
    fraction: float | None = None  # of the whole run that was done, unless it had finished
    damage: str | None = None  # what is wrong with the checkpoint

    @property
    def has_results(self) -> bool:
        """Whether the engine has ever answered the driver. It may have, if the summary is lost."""
        computed, hits, checks = (
            self.totals.get(key, 0) for key in ("computed", "cache_hits", "checks")
        )
        is_unknown = bool(self.record and not self.totals)
        return self.saved.has_results or is_unknown or computed + hits > checks


def inspect(folder: Path, checked: Checked) -> tuple[Checked, Earlier]:
    """The job with this run's own defaults, and what the run has done. It changes nothing.

    A folder that belongs to another calculation is refused.
    """
    if not (folder / RECORD).exists():
        for name in (SUMMARY, DATA, CHECKPOINT, REPORT):
            if (folder / name).exists():
                raise InputError(f"{folder} holds a {name} but no {RECORD}; choose another --out")
        return checked, Earlier()
    earlier = _read(folder)
    stored = earlier.record["defaults"] | earlier.saved.defaults
    earlier.record["defaults"] = stored
    job = checked.driver.job
    tables = {"engine": job.engine, "guide": job.guide}
    for role, table in tables.items():  # the defaults of one engine say nothing of another's
        if table and earlier.record["physics"].get(f"{role}.name") != table.name:
            stored = {key: value for key, value in stored.items() if not key.startswith(role)}
    resumed = with_origins(with_defaults(job, stored), earlier.record["origins"])
    is_same = defaults_of(resumed) == defaults_of(job) and origins_of(resumed) == origins_of(job)
    as_begun = checked if is_same else Checked.of(resumed)
    earlier = _what_still_holds(earlier, as_begun, folder)
    return as_begun if earlier.record else checked, earlier


def _read(folder: Path) -> Earlier:
    earlier = Earlier(read_record(folder))
    with contextlib.suppress(InputError):  # it is rebuilt
        summary = Stored(folder).summary
        earlier.totals = summary["totals"]
        earlier.status = summary["status"]
        if earlier.status != "finished":
            earlier.fraction = summary.get("progress", {}).get("fraction")
    try:
        earlier.saved = Saved(**checkpoint.load(folder / CHECKPOINT))
    except FileNotFoundError:
        pass
    except checkpoint.DamagedError as error:
        earlier.damage = str(error)
    return earlier


def _what_still_holds(earlier: Earlier, checked: Checked, folder: Path) -> Earlier:
    status = earlier.status
    totals = earlier.totals
    saved = earlier.saved
    if earlier.has_results or status == "finished":  # a fit has no engine
        checked.check_unchanged(earlier.record, folder)
        return earlier

    # The engine has never answered, so the job can be mended in place. What was sampled on a guide
    # holds for any engine, and is given up only for another change to a run that has failed.
    try:
        checked.check_unchanged(earlier.record, folder)
    except InputError:
        earlier.saved = saved.without_engine()
        try:
            checked.check_unchanged(earlier.record, folder, but_the_engine=True)
        except InputError:
            if earlier.saved and status != "failed":
                raise
            return Earlier(totals=totals)
        earlier.record = {"guide_files": earlier.record["guide_files"]}
    if totals.get("failed"):  # the walkers may have taken those failures in
        earlier.saved = saved.without_engine()
    return earlier


def remove_partial_files(folder: Path) -> None:
    """What a kill left half written."""
    for path in folder.glob(f".*{PARTIAL}"):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


class _Log(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the run."""


@contextlib.contextmanager
def logging_to(folder: Path) -> Iterator[None]:
    log = logging.getLogger("pesfarm")
    handler = _Log(folder / LOG, "a", "utf-8", False, "replace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        with contextlib.suppress(OSError):
            handler.close()
