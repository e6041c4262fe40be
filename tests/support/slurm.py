"""A private SLURM on three hosts of two cores and two GPUs, which are only declared.

Its commands are run on the first.
"""

import contextlib
import getpass
import os
import re
import subprocess

from support.hosts import NAMES, Hosts
from support.programs import Started, need, wait_until

_CONFIGURATION = """
ClusterName=private
SlurmctldHost=n1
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
TmpFS={folder}/tmp-%n
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout=20
ReturnToService=2
GresTypes=gpu
NodeName=n[1-3] CPUs=2 Gres=gpu:2
PartitionName=main Nodes=ALL Default=YES State=UP
"""


class Cluster(Hosts):
    def __init__(self, undo):
        programs = {name: need(name) for name in ("munged", "slurmctld", "slurmd", "sbatch")}
        super().__init__(undo)
        folder = self.folder
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        text = _CONFIGURATION.format(user=getpass.getuser(), folder=folder)
        (folder / "slurm.conf").write_text(text)
        (folder / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")
        self.login = lambda: [*self.on("n1"), "env", f"SLURM_CONF={folder}/slurm.conf"]

        def daemon(host, name, *arguments):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
            command = [*self.on(host), programs[name], *arguments]
            process = subprocess.Popen(command, env=environment, **quiet)
            undo.callback(process.wait)
            undo.callback(process.terminate)

        files = {
            "key-file": "key",
            "socket": "munge.socket",
            "pid-file": "pid",
            "seed-file": "seed",
        }
        places = (f"--{key}={folder / name}" for key, name in files.items())
        daemon("n1", "munged", "--foreground", "--force", *places)
        wait_until((folder / "munge.socket").exists, 30)
        daemon("n1", "slurmctld", "-D")
        for host in NAMES:
            (folder / f"tmp-{host}").mkdir()
            daemon(host, "slurmd", "-D")
        undo.callback(self.clear)
        self.clear()

    def __call__(self, *command):
        words = [*self.login(), *map(str, command)]
        return subprocess.run(words, capture_output=True, text=True, check=False).stdout.strip()

    def clear(self):
        """End every job, and wait until all nodes are free."""
        self("scancel", "--partition=main")
        wait_until(lambda: self("sinfo", "--noheader", "--format=%D %T") == "3 idle", 120)

    def start(self, *arguments, launcher=(), **options):
        """A pesfarm command on the first host."""
        return Started(*arguments, launcher=[*self.login(), *launcher], **options)

    def submit(self, *arguments):
        """Returns the job's number."""
        output = subprocess.check_output(
            [*self.login(), need("pesfarm"), "submit", *map(str, arguments)], text=True
        )
        return re.search(r"job (\d+)", output)[1]

    def state_of(self, job):
        return self("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")

    def wait_for_end(self, job, seconds=240):
        ends = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")
        return wait_until(lambda: (state := self.state_of(job)) in ends and state, seconds, 0.5)


@contextlib.contextmanager
def private_cluster():
    with contextlib.ExitStack() as undo:
        yield Cluster(undo)
