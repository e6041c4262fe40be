"""What this process was given: its cores and its launcher, and so its backend and workers."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from farm.backends.base import Gpus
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
# These are no launcher's own: a site's modules choose the network with them.
_OF_THE_SITE = (
    "OMPI_ALLOW_",
    *(f"OMPI_MCA_{part}" for part in ("pml", "btl", "mtl", "osc", "coll")),
)
_BINDING = "SLURM_CPU_BIND"  # our own step's cores, which another step may not have
# The rest of SLURM's would make it take itself for a task of our step, or use the whole allocation.
_OF_SLURM = ("SLURM_", "SLURMD_", "SRUN_")
_KEPT = (
    "SLURM_CONF",
    "SLURM_MPI_TYPE",
    "SLURM_JOB_ID",
    "SLURM_SUBMIT_DIR",
    "SLURM_TMPDIR",
    "SLURM_EXPORT_ENV",
)
_AMD_DRIVER = "ROCR_VISIBLE_DEVICES"  # it acts first, and the others count among what it leaves
_GPU_VARIABLES = (
    "CUDA_VISIBLE_DEVICES",
    "HIP_VISIBLE_DEVICES",
    "GPU_DEVICE_ORDINAL",
    "ZE_AFFINITY_MASK",
    _AMD_DRIVER,
)
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")


def _count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def own_cores() -> frozenset[int]:
    """The numbers of those that this process may run on."""
    has_mask = hasattr(os, "sched_getaffinity")
    return frozenset(os.sched_getaffinity(0) if has_mask else range(os.cpu_count() or 1))


def allowed_cores() -> int:
    """The least of the affinity mask, the container's quota and SLURM's grant."""
    limits = [len(own_cores())]
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names)
            quota, period = map(int, text.split())
            limits.append(math.ceil(quota / period))
    limits.append(_count("SLURM_CPUS_ON_NODE"))
    return min(limit for limit in limits if limit > 0)


def own_memory() -> int:
    """The bytes that this host has, or that a batch job's control group may use."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kind, name = line.split(":", 2)
            for group in (Path(name), *Path(name).parents):
                file = "memory.limit_in_bytes" if kind else "memory.max"
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{kind}{group}", file).read_text()))
    return min(limits)


def own_gpus() -> Gpus:
    """Those that the environment names, or else this machine's NVIDIA devices."""
    for variable in _GPU_VARIABLES:
        if variable in os.environ:
            names = [name.strip() for name in os.environ[variable].split(",")]
            real = tuple(name for name in names if name not in ("", "-1", "NoDevFiles"))
            return Gpus(real, "SLURM_GPUS_PER_TASK" in os.environ)
    return Gpus(tuple(map(str, range(len([*Path("/dev").glob("nvidia[0-9]*")])))))


def gpu_variables(names: Sequence[str]) -> dict[str, str]:
    """The environment that shows a program only these, on any maker's devices."""
    if not names:
        return {}
    present = [variable for variable in _GPU_VARIABLES if variable in os.environ]
    variables = present or _GPU_VARIABLES[:1]
    chosen = dict.fromkeys(variables, ",".join(names))
    if _AMD_DRIVER in variables and len(variables) > 1 and all(map(str.isdecimal, names)):
        # If the driver's list were narrowed too, the others would count beyond its end.
        chosen[_AMD_DRIVER] = _driver_devices(variables)
    return chosen


def _driver_devices(variables: Sequence[str]) -> str:
    """A list for AMD's driver in which the names of `own_gpus` count to the right devices."""
    listed = os.environ[_AMD_DRIVER]
    if any(os.environ[variable] != listed for variable in variables):
        return listed  # they are counts within it already
    return ",".join(map(str, range(1 + max(map(int, listed.split(","))))))


def _is_in_a_shell() -> bool:
    """Whether the task that SLURM started is an interactive shell, as by `srun --pty bash`."""
    try:
        line = Path(f"/proc/{_count('SLURM_TASK_PID')}/cmdline").read_bytes()
    except OSError:
        return True
    program, *words = os.fsdecode(line).rstrip("\0").split("\0")
    is_shell = Path(program).name.lstrip("-") in _SHELLS
    return is_shell and all(word.startswith("-") for word in words)


def launched_tasks() -> int:
    """How many copies of this process mpirun or srun started, judged without loading MPI."""
    if size := _count("OMPI_COMM_WORLD_SIZE") or _count("MV2_COMM_WORLD_SIZE"):
        return size
    # An interactive shell is alone, and hands its own step's variables on to later steps.
    if "SLURM_PTY_PORT" in os.environ and "MPI_LOCALNRANKS" not in os.environ:
        return 1 if _is_in_a_shell() else _count("SLURM_STEP_NUM_TASKS") or 1
    return _count("PMI_SIZE") or _count("SLURM_STEP_NUM_TASKS") or 1


def launched_rank() -> int:
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
    return next((_count(name) for name in names if name in os.environ), 0)


def environment_for_children(threads: int) -> dict[str, str]:
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith((*_LAUNCHER_PREFIXES, _BINDING)) or name.startswith(_OF_THE_SITE)
    }
    if "PYTHONPATH" in inherited:  # children run in another folder
        entries = inherited["PYTHONPATH"].split(os.pathsep)
        inherited["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in entries)
    return inherited | dict.fromkeys(_THREAD_VARIABLES, str(threads))


def environment_for_engines(threads: int) -> dict[str, str]:
    """An engine that uses MPI itself then runs on its worker's node, as it would on a laptop."""
    inherited = environment_for_children(threads)
    kept = {
        name: value
        for name, value in inherited.items()
        if not name.startswith(_OF_SLURM) or name in _KEPT
    }
    return kept | ({"SLURM_OVERLAP": "1"} if "SLURM_JOB_ID" in kept else {})


def backend_name(settings: FarmSettings) -> BackendName:
    """Several launched tasks always mean MPI: anything else would run the job several times."""
    if launched_tasks() > 1:
        return "mpi"
    return settings.backend or ("dask" if settings.wants_dask else "local")


def local_workers(settings: FarmSettings) -> int:
    if backend_name(settings) == "serial":
        return 1
    fitting = allowed_cores() // settings.cores if settings.nodes == 1 else 1
    if settings.gpus:
        fitting = min(fitting, len(own_gpus().names) // settings.gpus)
    return settings.workers or max(1, fitting)
