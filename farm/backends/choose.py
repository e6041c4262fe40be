"""Which backend a run uses."""

from pathlib import Path

from farm.backends.base import Backend, Launch
from farm.backends.machine import allowed_cores, launched_tasks
from farm.inputs.tables import BackendName, FarmSettings, SlurmSettings


def backend_name(settings: FarmSettings) -> BackendName:
    """Several launched tasks always mean MPI: anything else would run the job several times."""
    if launched_tasks() > 1:
        return "mpi"
    wants_dask = settings.scheduler or settings.dask_workers != "local"
    return settings.backend or ("dask" if wants_dask else "local")


def join_launcher(settings: FarmSettings | None = None) -> None:
    """Under MPI, return on rank 0 alone."""
    if backend_name(settings or FarmSettings()) == "mpi":
        from farm.backends import mpi

        mpi.join()


def local_workers(settings: FarmSettings) -> int:
    if backend_name(settings) == "serial":
        return 1
    return settings.workers or max(1, allowed_cores() // settings.threads)


def start_backend(
    launch: Launch, settings: FarmSettings, slurm: SlurmSettings, folder: Path
) -> Backend:
    """`folder` is one that all nodes see."""
    name = backend_name(settings)
    if name == "mpi":
        from farm.backends.mpi import Mpi

        return Mpi(launch, settings.workers)
    if name == "dask":
        from farm.backends.dask import Dask

        return Dask(launch, settings, slurm, folder)
    from farm.backends.local import Local

    return Local(launch, local_workers(settings))
