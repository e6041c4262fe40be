import os
import pty
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import reference
from support.browser import shown_in_a_browser
from support.jobs import pimd_job, python_engine, write_job
from support.programs import PESFARM, Started, command

import farm
from farm.cli import examples
from farm.runs.job_file import load_job

ROOT = Path(farm.__file__).parents[1]


@pytest.mark.parametrize("name", examples.available())
def test_every_example_is_listed_copied_whole_and_valid(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert name in command("init")
    command("init", name)
    job = load_job(f"{name}.toml")
    assert job.driver_type(job).plan()
    assert "Cost:" in Path(f"{name}.toml").read_text()


def test_init_overwrites_nothing():
    Path("water.xyz").write_text("mine")
    with pytest.raises(farm.InputError, match="here already"):
        command("init", "pimd-water-mp2")
    assert Path("water.xyz").read_text() == "mine"


@pytest.mark.parametrize("engine", [python_engine(), {"name": "qtip4pf"}])
def test_check_estimates_and_leaves_nothing(engine):
    output = command("check", write_job(pimd_job(engine)))
    assert "360 evaluations" in output and "core-hours" in output
    assert not Path("job-run").exists()


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "farm", "--help"], capture_output=True, text=True
    )
    assert "fractionation" in done.stdout
    assert not re.search(r"\| +(numpy|pydantic|numba)\n", done.stderr)


def test_exit_statuses():
    assert "did you mean" in Started("run", write_job(pimd_job(bead=1))).finish(2)
    Path("bad.py").write_text("def f(symbols, positions):\n    raise KeyError('no luck')\n")
    job = write_job(pimd_job({"name": "python", "function": "bad.py:f"}))
    assert "no luck" in Started("run", job, "--set", "farm.retries=0").finish(1)


@pytest.mark.slow
def test_a_terminal_gets_live_progress():
    job = write_job(pimd_job(python_engine("timed", seconds=0.01)))
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen([*PESFARM, "run", job], stdout=terminal, env=environment) as process:
        shown = b""
        while b"Results are in" not in shown:
            shown += os.read(screen, 2**16)
    assert process.returncode == 0
    assert b"\x1b[2K" in shown and b"left" in shown and b"delta_a_virial" in shown


def test_the_report_opens_in_a_browser_and_users_text_stays_text():
    name = "<img src=x onerror=alert(1)>$a_$"
    farm.run(write_job(pimd_job(beads=[2, 4]), f"{name}.toml"), "run")
    Path("run/report.html").unlink()
    command("report", "run", "run")
    page = shown_in_a_browser(Path("run/report.html"))
    assert "<h1>&lt;img src=x" in page and "Marsalek" in page and "short" in page
    assert page.count("<img ") == page.count('src="data:image/png') >= 6


def test_the_wheel_runs_outside_the_checkout(here):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(here)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(here.glob("*.whl"))).extractall("site")
    environment = os.environ | {"PYTHONPATH": str(here / "site")}

    def installed(*arguments):
        return subprocess.check_output([sys.executable, *arguments], text=True, env=environment)

    assert str(here) in installed("-c", "import farm; print(farm.__file__)")
    assert "What to change" in installed("-m", "farm", "explain", "short-run")
    installed("-m", "farm", "init", "beta-diamond")
    assert Path("diamond/dftb_in.hsd").is_file()
    installed("-m", "farm", "init", "evaluate-mp2")
    short = ["evaluate-mp2.toml", "--set", "engine.basis=sto-3g"]
    assert "energies" in installed("-m", "farm", "run", *short)
    assert "#SBATCH" in installed("-m", "farm", "submit", "--dry-run", "--ntasks", "2", *short)


def test_the_reference_page_is_current():
    assert (ROOT / "docs/reference.md").read_text() == reference.page(), "run make docs"
