"""Opening a run folder: is it free, is it this job's, and what does it hold?"""

import contextlib
import logging
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from farm.child.usercode import file_digest
from farm.errors import InputError
from farm.files import PARTIAL
from farm.inputs.job import Job
from farm.runs import checkpoint, physics
from farm.runs.stored import DATA, SUMMARY, read_json

RECORD, CHECKPOINT, LOG, REPORT = "run.json", "checkpoint.zip", "run.log", "report.html"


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
    saved: dict[str, Any] = field(default_factory=dict)  # the checkpoint
    totals: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def inspect(folder: Path, job: Job, described: dict[str, Any]) -> Earlier:
    """Refuse a folder that belongs to another calculation. Changes nothing."""
    if not (folder / RECORD).exists():
        for name in (SUMMARY, DATA, CHECKPOINT, REPORT):
            if (folder / name).exists():
                raise InputError(f"{folder} holds a {name} but no {RECORD}; choose another --out")
        return Earlier()
    earlier = Earlier(read_json(folder / RECORD))
    with contextlib.suppress(InputError):  # it is rebuilt
        earlier.totals = read_json(folder / SUMMARY)["totals"]
    has_results = earlier.totals.get("computed", 1) or earlier.totals.get("cache_hits", 1)
    if not has_results:  # so that a job whose engine never worked can be mended in place
        return Earlier(totals=earlier.totals)
    physics.check_unchanged(job, earlier.record["physics"], described, folder)
    for name, digest in earlier.record["files"].items():
        if file_digest(str(job.context.folder / name)) != digest:
            raise physics.changed(f"{name}, which the engine reads,", folder)
    try:
        earlier.saved = checkpoint.load(folder / CHECKPOINT)
    except FileNotFoundError:
        pass
    except checkpoint.DamagedError as error:
        earlier.notes.append(f"The checkpoint was damaged ({error}), so the run was replayed.")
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
    log, handler = logging.getLogger("pesfarm"), _Log(folder / LOG, "a", "utf-8", False, "replace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        with contextlib.suppress(OSError):
            handler.close()
