"""From a job file to the batch script that runs it."""

import contextlib
import functools
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from farm.backends.slurm import directives, request_for, slurm_command
from farm.basics.advice import explained
from farm.basics.errors import InputError, counted
from farm.cluster import scaling, scripts
from farm.cluster.estimate import useful_workers
from farm.runs.checked import Checked
from farm.runs.driver import Job
from farm.runs.folder import default_folder, inspect
from farm.runs.lock import is_held

_OF_WORKERS = {"partition", "account", "modules", "directives"}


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
        self._job = job
        self._scale = scale
        farm = job.farm
        self._has_own_workers = bool(farm.scheduler or farm.dask_workers == "elastic")
        # Whether this allocation holds workers that have ranks or GPUs of their own.
        self._is_large = (farm.ranks > 1 or farm.gpus > 0) and not self._has_own_workers
        self.folder = out or (scaling.default_folder(job) if scale else default_folder(job))
        if job.slurm.modules:  # the engine may exist only once they are loaded
            driver = job.driver_type(job)
            job.engine.check_boundaries(job.system)
            job.engine.check(job.system)
            job.engine.check_worker(farm)
            plan = driver.plan()
        else:
            checked = Checked.of(job)
            plan = checked.farmed_plan()
            if not scale:
                inspect(self.folder, checked)
        if is_held(self.folder):
            raise InputError(f"another run is using {self.folder}; wait, or choose another --out")
        self.notes: list[str] = []  # on settings that have no effect
        self._kind = self._choose_kind()
        self._useful = useful_workers(plan)
        if self._has_own_workers or farm.backend == "serial":
            self._useful = 1
        elif job.engine.is_compiled:
            self._useful = max((stage.walkers for stage in plan), default=1)
        if self._kind == "mpi" and not farm.backend and job.slurm.ntasks == 1:
            self._kind = "node"
        self._check_counts()

    def _choose_kind(self) -> str:
        """The script of slurm/ that runs the job."""
        job = self._job
        farm = self._job.farm
        if farm.wants_dask and farm.backend not in (None, "dask"):
            key = "scheduler" if farm.scheduler else "dask_workers"
            raise InputError(f"farm.{key} is for Dask, but the backend is {farm.backend}")
        if self._has_own_workers or farm.backend in ("local", "serial"):
            if self._is_large and farm.nodes > 1:
                raise InputError(f"farm.nodes: the {farm.backend} backend has one node; use dask")
            return "node"
        if self._is_large and (farm.backend == "mpi" or self._scale):
            raise InputError(
                "under MPI the coordinator would hold a whole worker's cores and GPUs, so with "
                "farm.ranks or farm.gpus, submit takes neither --backend mpi nor --scale"
            )
        if farm.wants_dask or farm.backend == "dask" or self._is_large:
            return "dask"
        if job.engine.is_compiled and not (farm.backend or self._scale):
            cores = _cores_per_node(job.slurm.partition)
            wanted = job.slurm.ntasks or farm.workers
            is_wide = (job.slurm.nodes or 1) > 1 or (cores and (wanted or 1) * farm.threads > cores)
            return "mpi" if is_wide else "node"  # one node's threads need no messages
        return "mpi"

    def _check_counts(self) -> None:
        farm = self._job.farm
        slurm = self._job.slurm
        tasks = self._tasks
        if self._is_large and farm.nodes > 1:
            if slurm.ntasks or slurm.nodes not in (None, tasks * farm.nodes):
                raise InputError(
                    f"slurm.{'ntasks' if slurm.ntasks else 'nodes'}: each worker takes "
                    f"{farm.nodes} whole nodes, so give either farm.workers, or a multiple of that "
                    "as slurm.nodes"
                )
            return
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
            self.notes.append(
                explained(
                    "unused-setting",
                    f"farm.workers = {workers} differs from the {tasks} tasks; {used}.",
                )
            )
        if slurm.launcher and self._kind != "mpi":
            self.notes.append(
                explained(
                    "unused-setting",
                    "slurm.launcher has no effect, since this job does not use MPI.",
                )
            )

    @functools.cached_property
    def _tasks(self) -> int:
        """One for each worker, however large, and one for a coordinator under MPI."""
        farm = self._job.farm
        slurm = self._job.slurm
        coordinators = int(self._kind == "mpi")
        if self._is_large and farm.nodes > 1:
            return farm.workers or max(1, (slurm.nodes or 1) // farm.nodes)
        if slurm.ntasks:
            return slurm.ntasks
        if self._scale:
            return max(self._scale) + coordinators
        if farm.workers and not self._has_own_workers:
            return farm.workers + coordinators
        if self._is_large and farm.gpus:  # too dear to guess at
            return slurm.nodes or 1
        cores = _cores_per_node(slurm.partition)
        fitting = (slurm.nodes or 1) * max(1, cores // farm.cores) if cores else None
        wanted = self._useful + coordinators
        return max(slurm.nodes or 1, 1 + coordinators, min(wanted, fitting or wanted))

    def script(self, job_file: Path, overrides: Sequence[str]) -> list[str]:
        job = self._job
        kind = self._kind
        tasks = self._tasks
        farm = job.farm if self._is_large else job.farm.for_one_process()
        if kind == "node":  # one task holds all the workers
            farm = farm.model_copy(update={"ranks": tasks * farm.ranks, "gpus": tasks * farm.gpus})
            slurm, cores = request_for(1, farm, job.slurm.model_copy(update={"nodes": 1}))
        else:
            slurm, cores = request_for(tasks, farm, job.slurm)
        arguments = [str(job_file.absolute()), f"--out={self.folder.absolute()}"]
        arguments += [f"--set={text}" for text in overrides]
        if farm.dask_workers == "elastic":  # their jobs follow the command's flags too
            asked = job.slurm.model_dump(include=_OF_WORKERS, exclude_defaults=True)
            asked["time"] = f"{job.slurm.time} s"
            arguments += [
                f"--set=slurm.{key}={json.dumps(value, ensure_ascii=False)}"
                for key, value in asked.items()
            ]
        if kind == "dask" and self._is_large:  # the script would take the tasks' own numbers
            arguments += [f"--workers={tasks}", f"--set=farm.threads={farm.threads}"]
        variables = {"pesfarm": [sys.executable, "-P", "-m", "farm"]}
        if kind == "mpi" or self._scale:
            beside = Path(sys.executable).with_name("mpiexec")  # a wheel's, which mpi4py loads
            variables["launcher"] = slurm.launcher or []
            variables["mpiexec"] = [str(beside) if beside.exists() else "mpiexec"]
        if self._scale:
            if kind != "mpi" or max(self._scale) >= tasks:
                raise InputError(
                    "--scale runs under MPI, with one task more than its largest count"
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
