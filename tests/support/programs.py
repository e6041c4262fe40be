"""Real programs, and the processes that they leave."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
import uuid
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from farm import cli

PESFARM = [sys.executable, "-m", "farm"]


def need(program):
    path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
    if path is None:
        _lack(program)
    return str(path)


def need_file(path):
    if not Path(path).is_file():
        _lack(path)


def _lack(name):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def from_conda_forge(package, program):
    """One that `make programs` installs."""
    return need(Path(__file__).parents[2] / ".programs" / package / "bin" / program)


def mpich(ranks):
    return [need(Path(sys.executable).with_name("mpiexec")), "-launcher", "fork", "-n", str(ranks)]


def open_mpi(ranks):
    flags = ["--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
    local = ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
    return [need("mpirun.openmpi"), *flags, *local, "-n", str(ranks)]


def command(*arguments):
    """The output of a pesfarm command, run in this process. Its errors are raised."""
    result = CliRunner().invoke(cli.pesfarm, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def wait_until(condition, seconds=120, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return value


def lines_in(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


class Started:
    """A pesfarm command in its own process. A mark in the environment finds all that it starts."""

    def __init__(self, *arguments, launcher=(), program=PESFARM, env=None, **options):
        self._mark = uuid.uuid4().hex
        self._log = Path(f"{self._mark}.out").absolute()
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*launcher, *program, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | {"TEST_MARK": self._mark} | (env or {}),
                **options,
            )

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def family(self, containing=""):
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                is_ours = process.environ().get("TEST_MARK") == self._mark
                if is_ours and containing in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def until(self, condition):
        def check():
            assert self.process.poll() is None, self.output
            return condition()

        return wait_until(check)

    def finish(self, status=0, seconds=240):
        """Wait for the exit, and for every process to go. None accepts any status."""
        with self:
            found = self.process.wait(seconds)
            assert status in (None, found), f"status {found}:\n{self.output}"
            wait_until(lambda: not self.family(), 30)
        assert status is None or "Traceback" not in self.output or status == 1, self.output
        return self.output

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.family():
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.process.wait()


def start_run(job, backend, workers, *arguments, **options):
    """`backend` is one of pesfarm's, with "mpich" or "open-mpi" in the place of "mpi"."""
    arguments += ("--set", "farm.report=false")
    if launcher := {"mpich": mpich, "open-mpi": open_mpi}.get(backend):
        return Started("run", job, *arguments, launcher=launcher(workers + 1), **options)
    return Started("run", job, "--backend", backend, "--workers", workers, *arguments, **options)
