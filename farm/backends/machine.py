"""What this process was given: its cores and its launcher, and so its backend and workers."""

import contextlib
import math
import os
from pathlib import Path

from farm.inputs.tables import BackendName, FarmSettings

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# With these, a child that uses MPI itself would try to join our launcher's world.
_LAUNCHER_PREFIXES = ("PMI", "OMPI_", "HYDRA", "HYDI", "MPIR_CVAR", "ORTE_", "PRTE_")


def _count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def allowed_cores() -> int:
    """The least of the affinity mask, the container's quota and SLURM's grant."""
    has_mask = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1]
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names)
            quota, period = map(int, text.split())
            limits.append(math.ceil(quota / period))
    limits.append(_count("SLURM_CPUS_ON_NODE"))
    return min(limit for limit in limits if limit > 0)


def launched_tasks() -> int:
    """How many copies of this process mpirun or srun started, judged without loading MPI."""
    for variable in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE"):
        if _count(variable):
            return _count(variable)
    if "SLURM_PTY_PORT" in os.environ:  # an interactive shell is one task of its step
        return 1
    return _count("SLURM_STEP_NUM_TASKS") or 1


def launched_rank() -> int:
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
    return next((_count(name) for name in names if name in os.environ), 0)


def environment_for_children(threads: int) -> dict[str, str]:
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_PREFIXES) or name.startswith("OMPI_ALLOW_")
    }
    if "PYTHONPATH" in inherited:  # children run in another folder
        entries = inherited["PYTHONPATH"].split(os.pathsep)
        inherited["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in entries)
    return inherited | dict.fromkeys(_THREAD_VARIABLES, str(threads))


def backend_name(settings: FarmSettings) -> BackendName:
    """Several launched tasks always mean MPI: anything else would run the job several times."""
    if launched_tasks() > 1:
        return "mpi"
    wants_dask = settings.scheduler or settings.dask_workers != "local"
    return settings.backend or ("dask" if wants_dask else "local")


def local_workers(settings: FarmSettings) -> int:
    if backend_name(settings) == "serial":
        return 1
    return settings.workers or max(1, allowed_cores() // settings.threads)
