"""From a job file to the batch script that runs it."""

import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path

from farm.backends.slurm import directives, slurm_command
from farm.basics.errors import InputError, counted
from farm.cluster import scaling, scripts
from farm.cluster.estimate import farmed_plan, useful_workers
from farm.engines.base import CompiledEngine
from farm.runs.checked import Checked
from farm.runs.driver import Job
from farm.runs.folder import default_folder, inspect
from farm.runs.lock import is_held


def _cores_per_node(partition: str | None) -> int | None:
    with contextlib.suppress(InputError, ValueError):
        listing = slurm_command("sinfo", "--noheader", "--Node", "--format=%P %c")
        rows = [line.split() for line in listing.splitlines()]
        return min(
            int(cores)
            for name, cores in rows
            if (name.rstrip("*") in partition.split(",") if partition else name.endswith("*"))
        )
    return None


class Submission:
    """Checks all that it can now, so that no queue is waited in for nothing."""

    def __init__(self, job: Job, out: Path | None, scale: list[int] | None) -> None:
        self._job, self._scale = job, scale
        self.folder = out or (scaling.default_folder(job) if scale else default_folder(job))
        if job.slurm.modules:  # the engine may exist only once they are loaded
            driver = job.driver_type(job)
            job.engine.check(job.system)
            plan = driver.plan()
        else:
            checked = Checked.of(job)
            plan = farmed_plan(checked)
            if not scale:
                inspect(self.folder, checked)
        if is_held(self.folder):
            raise InputError(f"another run is using {self.folder}; wait, or choose another --out")
        self.notes: list[str] = []  # on settings that have no effect
        self._kind, self._useful = self._choose_kind(), useful_workers(plan)
        if isinstance(job.engine, CompiledEngine):
            self._useful = max((stage.walkers for stage in plan), default=1)
        elif self._has_own_workers or job.farm.backend == "serial":
            self._useful = 1
        if self._kind == "mpi" and not job.farm.backend and job.slurm.ntasks == 1:
            self._kind = "node"
        self._check_counts()

    @property
    def _has_own_workers(self) -> bool:
        farm = self._job.farm
        is_outside = farm.scheduler or farm.dask_workers == "elastic"
        return bool(is_outside) and not isinstance(self._job.engine, CompiledEngine)

    def _choose_kind(self) -> str:
        """The script of slurm/ that runs the job."""
        job, farm = self._job, self._job.farm
        wants_dask = farm.scheduler or farm.dask_workers != "local"
        if wants_dask and farm.backend not in (None, "dask"):
            key = "scheduler" if farm.scheduler else "dask_workers"
            raise InputError(f"farm.{key} is for Dask, but the backend is {farm.backend}")
        if isinstance(job.engine, CompiledEngine):
            if wants_dask or farm.backend in ("mpi", "dask"):
                self.notes.append(
                    f"{job.engine.name} runs on one node's cores, so the job has no MPI or Dask."
                )
            return "node"
        if self._has_own_workers or farm.backend in ("local", "serial"):
            return "node"
        return "dask" if wants_dask or farm.backend == "dask" else "mpi"

    def _check_counts(self) -> None:
        farm, slurm, tasks = self._job.farm, self._job.slurm, self._tasks()
        workers = None if self._has_own_workers else farm.workers
        needed = (workers or 1) + (self._kind == "mpi")
        if tasks < needed and not self._scale:
            what = f"farm.workers = {workers}" if workers else "MPI"
            why = ", since one coordinates" if self._kind == "mpi" else ""
            raise InputError(f"slurm.ntasks: {what} needs {needed} tasks{why}, not {tasks}")
        if self._kind == "node" and (slurm.nodes or 1) > 1:
            raise InputError("slurm.nodes: this job runs in one process, so it needs one node")
        if (slurm.nodes or 1) > tasks:
            raise InputError(
                f"slurm.nodes: {counted(tasks, 'task')} cannot fill {slurm.nodes} nodes"
            )
        if workers and tasks > needed and not self._scale:
            used = "the workers use only some" if self._kind == "node" else "they are all used"
            self.notes.append(f"farm.workers = {workers} differs from the {tasks} tasks; {used}.")
        if slurm.launcher and self._kind != "mpi":
            self.notes.append("slurm.launcher has no effect, since this job does not use MPI.")

    def _tasks(self) -> int:
        farm, slurm, coordinators = self._job.farm, self._job.slurm, int(self._kind == "mpi")
        if slurm.ntasks:
            return slurm.ntasks
        if self._scale:
            return max(self._scale) + coordinators
        if farm.workers and not self._has_own_workers:
            return farm.workers + coordinators
        cores = _cores_per_node(slurm.partition)
        fitting = max(1, (slurm.nodes or 1) * cores // farm.threads) if cores else None
        wanted = self._useful + coordinators
        return max(slurm.nodes or 1, 1 + coordinators, min(wanted, fitting or wanted))

    def script(self, job_file: Path, overrides: Sequence[str]) -> list[str]:
        job, kind, tasks, cores = self._job, self._kind, self._tasks(), self._job.farm.threads
        slurm = job.slurm.model_copy(update={"ntasks": tasks})
        if kind == "node":
            slurm, cores = slurm.model_copy(update={"nodes": 1, "ntasks": 1}), tasks * cores
        arguments = [str(job_file.absolute()), f"--out={self.folder.absolute()}"]
        arguments += [f"--set={text}" for text in overrides]
        variables = {"pesfarm": [sys.executable, "-P", "-m", "farm"]}
        if kind == "mpi" or self._scale:
            beside = Path(sys.executable).with_name("mpiexec")  # a wheel's, which mpi4py loads
            variables["launcher"] = slurm.launcher or []
            variables["mpiexec"] = [str(beside) if beside.exists() else "mpiexec"]
        if self._scale:
            if kind != "mpi" or max(self._scale) >= tasks:
                raise InputError(
                    "--scale runs under MPI, on an engine that is farmed, with one task more than "
                    "its largest count"
                )
            kind = "scale"
            arguments.append(f"--workers={','.join(map(str, self._scale))}")
        else:
            variables["max_requeues"] = [str(slurm.max_requeues)]
            warning = [f"--signal=B:USR1@{scripts.warning_lead(slurm.time)}", "--requeue"]
            warning += ["--no-kill"] * (kind == "dask")
            slurm = slurm.model_copy(update={"directives": [*warning, *slurm.directives]})
        if kind == "node" and not self._has_own_workers:
            arguments.append(f"--backend={'serial' if job.farm.backend == 'serial' else 'local'}")
        header = directives(slurm, job.name, cores, self.folder / scripts.LOG)
        return scripts.fill(kind, header, slurm.modules, variables, arguments)
