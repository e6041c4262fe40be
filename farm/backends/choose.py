"""Starting the backend that a run uses."""

from pathlib import Path

from farm.backends.base import Backend, Launch
from farm.backends.machine import backend_name, launched_tasks, local_workers
from farm.backends.slurm import allocated_hosts, this_node
from farm.basics.errors import InputError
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


def over_nodes(launch: Launch, settings: FarmSettings, folder: Path) -> Launch:
    """Check that workers can have several nodes each, and give them scratch that all those see."""
    name = backend_name(settings)
    nodes = settings.nodes
    is_here = name != "dask" or settings.dask_workers == "local"
    if name == "mpi" or settings.scheduler or (is_here and local_workers(settings) > 1):
        raise InputError(
            'farm.nodes: workers on several nodes need farm.dask_workers = "srun" or "elastic", '
            "unless there is only one; pesfarm submit sees to that"
        )
    if is_here or settings.dask_workers == "srun":
        needed = nodes * (1 if is_here else settings.workers or 1)
        held = len(allocated_hosts())
        if held < needed:
            raise InputError(
                f"farm.nodes: this needs a SLURM allocation of {needed} nodes, and has "
                f"{held or 'none'}; use pesfarm submit"
            )
    if is_here and this_node() not in allocated_hosts():
        raise InputError(
            f"farm.nodes: {this_node()} is not one of the allocation's nodes; use pesfarm submit"
        )
    return launch._replace(scratch=launch.scratch or str(folder.absolute() / "scratch"))


def start_backend(
    launch: Launch, settings: FarmSettings, slurm: SlurmSettings, folder: Path
) -> Backend:
    """Start the backend that the settings select. Every node must be able to see `folder`."""
    name = backend_name(settings)
    if launch.ranks and launch.ranks.nodes > 1:
        launch = over_nodes(launch, settings, folder)
    if name == "mpi":
        from farm.backends.mpi import Mpi

        return Mpi(launch, settings.workers)
    if name == "dask":
        from farm.backends.dask import Dask

        return Dask(launch, settings, slurm, folder)
    from farm.backends.local import Local

    return Local(launch, local_workers(settings))
