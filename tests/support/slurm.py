"""A private SLURM cluster of two nodes, on loopback."""

import contextlib
import getpass
import os
import socket
import subprocess
import tempfile
from pathlib import Path

from support.programs import need, wait_until

_CONFIGURATION = """
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=8
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=8
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def state_of(job):
    return slurm("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")


def wait_for_end(job, seconds=240):
    ends = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
    return wait_until(lambda: (state := state_of(job)) in ends and state, seconds)


@contextlib.contextmanager
def private_cluster():
    programs = {name: need(name) for name in ("munged", "slurmctld", "slurmd", "sbatch")}
    with contextlib.ExitStack() as undo:
        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        host, user = socket.gethostname().partition(".")[0], getpass.getuser()
        text = _CONFIGURATION.format(host=host, user=user, folder=folder, ports=_free_ports(3))
        (folder / "slurm.conf").write_text(text)
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        undo.callback(os.environ.pop, "SLURM_CONF")

        def daemon(name, *arguments):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen([programs[name], *arguments], **quiet)
            undo.callback(process.wait)
            undo.callback(process.terminate)

        files = {
            "key-file": "key",
            "socket": "munge.socket",
            "pid-file": "pid",
            "seed-file": "seed",
        }
        daemon(
            "munged", "--foreground", "--force", *(f"--{k}={folder / v}" for k, v in files.items())
        )
        wait_until((folder / "munge.socket").exists, 30)
        daemon("slurmctld", "-D")
        for node in ("n1", "n2"):
            daemon("slurmd", "-D", "-N", node)
        wait_until(lambda: slurm("sinfo", "--noheader", "--format=%D %T") == "2 idle", 60)
        undo.callback(wait_until, lambda: not slurm("squeue", "--noheader"), 60)
        undo.callback(slurm, "scancel", "--partition=main")
        yield folder
