"""Three hosts on this machine, made of namespaces. They reach each other, and nothing else."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.programs import need

NAMES = "n1", "n2", "n3"
_SSH = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
pid=$(cat {folder}/"$1".pid) && shift
exec nsenter --target "$pid" --net --uts --mount --ipc --wd="$PWD" sh -c "$*"
"""


class Hosts:
    """Each has its own name, address, /etc/hosts and /dev/shm. All other files are shared."""

    def __init__(self, undo):
        self._undo, self._pids = undo, {}
        self.folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="hosts-")))
        self.folder.chmod(0o755)
        lines = ["127.0.0.1 localhost", *(f"{self.address(name)} {name}" for name in NAMES)]
        (self.folder / "hosts").write_text("\n".join([*lines, ""]))
        self.ssh = self.folder / "ssh"
        self.ssh.write_text(_SSH.format(folder=self.folder))
        self.ssh.chmod(0o755)
        self._hold("switch", "ip link add bridge type bridge && ip link set bridge up")
        for name in NAMES:
            self._hold(
                name,
                f"hostname {name} && mount --bind {self.folder}/hosts /etc/hosts && "
                "mount -t tmpfs shm /dev/shm && ip link set lo up",
            )
            pair = f"{name} type veth peer name eth0 netns {self._pids[name]}"
            self.do("switch", f"ip link add {pair} && ip link set {name} master bridge up")
            self.do(name, f"ip address add {self.address(name)}/24 dev eth0 && ip link set eth0 up")

    @staticmethod
    def address(name):
        return f"10.77.0.{name[1:]}"

    def _hold(self, name, setup):
        """A process keeps the namespaces alive, until its standard input closes."""
        command = [need("unshare"), "--net", "--uts", "--mount", "--ipc", "sh", "-c"]
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE) | {"stderr": subprocess.STDOUT}
        script = f"PATH=$PATH:{Path(need('ip')).parent}; {setup} && echo ready && exec cat"
        holder = self._undo.enter_context(subprocess.Popen([*command, script], text=True, **pipes))
        if (answer := holder.stdout.readline().strip()) != "ready":
            (pytest.fail if os.environ.get("CI") else pytest.skip)(
                f"the three test hosts need namespaces, which cannot be made here: {answer}"
            )
        self._pids[name] = holder.pid
        (self.folder / f"{name}.pid").write_text(str(holder.pid))

    def on(self, name):
        """The words that run a command on a host, in the present folder."""
        spaces = "--net", "--uts", "--mount", "--ipc"
        return [need("nsenter"), f"--target={self._pids[name]}", *spaces, f"--wd={Path.cwd()}"]

    def do(self, name, script):
        script = f"PATH=$PATH:{Path(need('ip')).parent}; {script}"
        subprocess.run([*self.on(name), "sh", "-c", script], check=True)

    @contextlib.contextmanager
    def cut_off(self, name):
        self.do("switch", f"ip link set {name} down")
        try:
            yield
        finally:
            self.do("switch", f"ip link set {name} up")
