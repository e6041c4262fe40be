"""Starting the backend that a run uses."""

from pathlib import Path

from farm.backends.base import Backend, Launch
from farm.backends.machine import backend_name, launched_tasks, local_workers
from farm.inputs.tables import FarmSettings, SlurmSettings


def join_launcher(settings: FarmSettings | None = None) -> None:
    """Under MPI, return on rank 0 alone."""
    if backend_name(settings or FarmSettings()) == "mpi":
        from farm.backends import mpi

        mpi.join()


def leave_launcher(status: int | None) -> None:
    """Under MPI, end the other ranks. `status` is the coming exit status; None before a requeue."""
    if launched_tasks() > 1:
        from farm.backends import mpi

        mpi.leave(status)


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
