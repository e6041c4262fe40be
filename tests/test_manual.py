"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from support.jobs import write_job
from support.programs import start_run

import farm
from farm.runs.job_file import load_job

ROOT = Path(farm.__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def test_the_python_page_runs(capsys):
    exec("\n".join(blocks(ROOT / "docs/python.md", "python")[:-1]), {"__name__": "manual"})
    assert "-5.070" in capsys.readouterr().out.splitlines()[-1]


def test_the_worked_engine_plugs_in(here):
    page = ROOT / "docs/python.md"
    Path("tether.py").write_text(blocks(page, "python")[-1])
    Path("pyproject.toml").write_text(blocks(page, "toml")[-1])
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], check=True)
    zipfile.ZipFile(next(here.glob("dist/*.whl"))).extractall("site")
    engine = {"name": "tether", "energy_at_one_bohr": "0.5 hartree"}
    job = write_job({"system": {"geometry": "water.xyz"}, "engine": engine, "evaluate": {}})
    Path("tether.py").unlink()
    start_run(job, "local", 1, env={"PYTHONPATH": str(here / "site")}).finish()
    expected = 0.5 * (farm.System.read("water.xyz").positions ** 2).sum()
    assert farm.load("job-run").data["energies"] == pytest.approx([expected])


def test_the_first_job_is_valid():
    assert load_job(tomllib.loads(blocks(ROOT / "docs/jobs.md", "toml")[0])).driver_name == "pimd"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w/.-]+\.md)#?([\w-]*)\)", page.read_text("utf-8")):
        text = (page.parent / target).read_text("utf-8").lower()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text
