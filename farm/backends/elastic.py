"""Workers that are SLURM jobs of their own, as many as there is work for."""

import contextlib
import getpass
import itertools
import shlex
import time
from collections.abc import Sequence
from pathlib import Path

from farm.backends.slurm import directives, request_for, sbatch, slurm_command
from farm.basics.advice import explained
from farm.basics.errors import InputError, RunError
from farm.inputs.tables import FarmSettings, SlurmSettings

_SPARE_SECONDS = 60.0  # a worker that was not needed for this long is given back
_LOOK = 5.0  # seconds between looks at the queue
_AT_ONCE = 20  # jobs that are submitted in one turn
_MOST_NEVER_JOINED, _MOST_REFUSALS = 3, 8  # in a row, which end a run that has no worker
_LONGEST_PAUSE = 300.0
_LOG_BYTES = 2000


class WorkerJobs:
    """Each job runs `command`, with `--name` and a number that the worker then goes by."""

    def __init__(
        self, command: list[str], slurm: SlurmSettings, farm: FarmSettings, folder: Path
    ) -> None:
        self._command = command
        self._log = folder / "workers.log"
        self._limit = farm.workers or 1
        one_worker, cores = request_for(1, farm, slurm.model_copy(update={"nodes": 1}))
        self._lines = [
            "#!/bin/bash -l" if slurm.modules else "#!/bin/bash",
            *directives(one_worker, "pesfarm-worker", cores, self._log),
            "export SLURM_EXPORT_ENV=ALL",
            *(f"module load {shlex.quote(name)} || exit 1" for name in slurm.modules),
        ]
        sbatch([*self._lines, "true"], "--test-only")
        self._jobs: dict[str, str] = {}  # SLURM's numbers, by the workers' names
        self._cluster: list[str] = []  # the flag that names theirs, if it is not the default one
        self._names = map(str, itertools.count(1))
        self._joined = set[str]()
        self._wanted = 0
        self._needed_at = 0.0
        self._next_look = 0.0
        self._next_try = 0.0
        self._never_joined = self._refusals = 0

    def adjust(self, demand: int, is_busy: dict[str, bool]) -> list[str]:
        """`is_busy` has the workers that are present, by name. Returns any warnings."""
        if is_busy.keys() - self._joined:
            self._joined |= is_busy.keys()
            self._never_joined = 0
        demand = min(demand, self._limit)
        now = time.monotonic()
        if demand >= self._wanted:
            self._wanted = demand
            self._needed_at = now
        elif now - self._needed_at > _SPARE_SECONDS:
            self._wanted = max(demand, 1)
            self._needed_at = now
            spare = [name for name in reversed(self._jobs) if not is_busy.get(name)]
            self._cancel(spare[: max(len(self._jobs) - self._wanted, 0)])
        warnings = self._forget_ended(is_busy) if now > self._next_look else []
        return warnings + (self._submit() if now > self._next_try else [])

    def _forget_ended(self, present: dict[str, bool]) -> list[str]:
        self._next_look = time.monotonic() + _LOOK
        if not (absent := self._jobs.keys() - present.keys()):
            return []
        try:
            states = "--states=PENDING,RUNNING,CONFIGURING,SUSPENDED,REQUEUED"
            whose = f"--user={getpass.getuser()}", *self._cluster
            queued = slurm_command("squeue", "-h", "--all", "-o%i", states, *whose)
        except InputError:  # a busy controller is asked again later
            return []
        ended = {name for name in absent if self._jobs[name] not in queued.split()}
        self._jobs = {name: job for name, job in self._jobs.items() if name not in ended}
        self._never_joined += len(ended - self._joined)
        if self._never_joined < _MOST_NEVER_JOINED or not ended - self._joined:
            return []
        if not present and not self._jobs:
            raise RunError(
                f"{self._never_joined} elastic workers ended before they joined. The end of "
                f"{self._log}:\n{self._log_tail()}"
            )
        self._next_try = time.monotonic() + _LONGEST_PAUSE
        text = f"Several elastic workers ended before they joined; see {self._log}."
        return [explained("workers-lost", text)]

    def _log_tail(self) -> str:
        try:
            return self._log.read_bytes()[-_LOG_BYTES:].decode(errors="replace").strip()
        except OSError:
            return "There is no such file. Do the nodes see the run folder?"

    def _submit(self) -> list[str]:
        for _ in range(min(self._wanted - len(self._jobs), _AT_ONCE)):
            line = "exec " + shlex.join([*self._command, "--name", name := next(self._names)])
            try:
                self._jobs[name], *cluster = sbatch([*self._lines, line], "--parsable").split(";")
                self._cluster = [f"--clusters={name}" for name in cluster]
            except InputError as error:
                self._refusals += 1
                if self._refusals >= _MOST_REFUSALS and not self._jobs:
                    raise RunError(f"no elastic worker could be submitted: {error}") from None
                pause = min(2.0 ** min(self._refusals, 20), _LONGEST_PAUSE)
                self._next_try = time.monotonic() + pause
                text = f"An elastic worker could not be submitted, and is tried again: {error}"
                return [explained("workers-lost", text)]
            self._refusals = 0
        return []

    def _cancel(self, names: Sequence[str]) -> None:
        with contextlib.suppress(InputError):  # a worker also ends by itself with no scheduler
            if names:
                slurm_command("scancel", "--quiet", *self._cluster, *map(self._jobs.pop, names))

    def close(self) -> None:
        self._cancel([*self._jobs])
