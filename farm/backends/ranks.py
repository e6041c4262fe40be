"""The command that starts the MPI ranks of an engine's own program, on its worker's share."""

import os
import re
import shlex
import shutil
from pathlib import Path

from farm.backends.base import Launch, Ranks
from farm.backends.machine import gpu_variables
from farm.backends.slurm import allocated_hosts, has_default_mpi, this_node
from farm.basics.errors import InputError
from farm.child.calculator import LAUNCHER
from farm.inputs.tables import FarmSettings

_PLACEHOLDER = re.compile(r"\{(ranks|threads|hosts)\}")


def ranks_of(settings: FarmSettings) -> Ranks | None:
    """None if the engine's program is to be started as it is."""
    if settings.ranks == 1 and not settings.launcher:
        return None
    first = settings.launcher[0] if settings.launcher else "mpiexec"
    may_use_srun = settings.nodes > 1 and not settings.launcher
    if not may_use_srun and not shutil.which(first):
        raise InputError(
            f"farm.launcher: cannot find {first}, which is to start each worker's ranks; load "
            "your program's MPI module, or name another launcher"
        )
    return Ranks(settings.ranks, settings.nodes, tuple(settings.launcher or ()))


def _own_hosts(nodes: int) -> list[str]:
    """A worker's process is on the first of its nodes, and the others follow in the allocation.

    Outside one, as when `submit` checks the engine, there is only this host.
    """
    here = this_node()
    hosts = allocated_hosts() if nodes > 1 else []
    return hosts[hosts.index(here) :][:nodes] if here in hosts else [here]


def _srun_words(launch: Launch, ranks: Ranks, hosts: list[str]) -> list[str]:
    """The step overlaps the worker's own, and must be told again what that is confined to."""
    words = [f"--nodes={ranks.nodes}", f"--ntasks={ranks.total}", f"--nodelist={','.join(hosts)}"]
    words += [f"--ntasks-per-node={ranks.total // ranks.nodes}", "--overlap", "--export=ALL"]
    words.append("--kill-on-bad-exit=1")
    if not launch.share.cores:
        return [*words, f"--cpus-per-task={launch.threads}"]
    mask = sum(1 << core for core in launch.share.cores)
    gpus = [f"{name}={value}" for name, value in gpu_variables(launch.share.gpus).items()]
    return [*words, "--whole", f"--cpu-bind=mask_cpu:{mask:#x}", *(["env", *gpus] if gpus else [])]


def launcher_environment(launch: Launch) -> dict[str, str]:
    """The launcher as one quoted line, and what it needs to find the worker's other nodes."""
    if (ranks := launch.ranks) is None:
        return {LAUNCHER: ""}
    hosts = _own_hosts(ranks.nodes)
    each = ranks.total // ranks.nodes
    is_spread = len(hosts) > 1
    words = [*ranks.launcher] or ["srun" if is_spread and has_default_mpi() else "mpiexec"]
    is_srun = Path(words[0]).name == "srun"
    if any(map(_PLACEHOLDER.search, words)):
        values = {"ranks": ranks.total, "threads": launch.threads, "hosts": ",".join(hosts)}
        words = [_PLACEHOLDER.sub(lambda found: str(values[found[1]]), word) for word in words]
    elif is_srun:
        words += _srun_words(launch, ranks, hosts)
    else:  # Left to bind, every worker's launcher would choose the same first cores.
        words += ["-n", str(ranks.total), "--bind-to", "none"]
        words += ["--host", ",".join(f"{host}:{each}" for host in hosts)] if is_spread else []
    environment = {LAUNCHER: shlex.join(words)}
    if is_spread and not is_srun:  # mpiexec reaches other nodes through SLURM if it sees these
        environment |= {
            "SLURM_JOBID": os.environ["SLURM_JOB_ID"],
            "SLURM_NODELIST": ",".join(hosts),
            "SLURM_NNODES": str(len(hosts)),
            "SLURM_TASKS_PER_NODE": f"{each}(x{len(hosts)})",
            "SLURM_CPU_BIND": "none",
        }
    return environment
