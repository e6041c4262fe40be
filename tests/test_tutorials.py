"""The tutorials' own files and commands, with shorter runs."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
from support.jobs import write_job
from support.programs import from_conda_forge
from support.slurm import private_cluster

import farm

DOCS = Path(farm.__file__).parents[1] / "docs"
SHORT_RATE = {
    "training_points = 200": "training_points = 30",
    "equilibration = 200": "equilibration = 30",
    "steps = 1500": "steps = 400\nguide_steps = 10",
    "trajectories = 400": "trajectories = 20",
    "mc.steps=6000": "mc.steps=420",
}


def follow(name, shorter, shell):
    """Write each file that the page gives, and hand each block of commands to the shell."""
    text = (DOCS / f"tutorial-{name}.md").read_text(encoding="utf-8")
    for long, short in shorter.items():
        assert long in text, long
        text = text.replace(long, short)
    for kind, role, path, block in re.findall(r'```(\w+)(?: (\w+)="(.*?)")?\n(.*?)```', text, re.S):
        if role == "title":
            Path(path).write_text(block)
        elif role == "edits":
            write_job(tomllib.loads(Path(path).read_text()) | tomllib.loads(block), path)
        elif kind == "sh":
            shell(block)


def bash(commands, before=()):
    done = subprocess.run([*before, "bash", "-ec", commands], capture_output=True, text=True)
    print(commands, done.stdout)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_fractionation():
    """Its last step is among the validations."""
    shorter = {
        '["298.15 K", "373.15 K", "573.15 K"]': '["573.15 K"]\nmax_evaluations = 120',
        '"0.1 permil"': '"1 permil"',
    }
    shown = []
    follow("fractionation", shorter, lambda block: "ccsdt" in block or shown.append(bash(block)))
    assert "1000 ln beta of O18 in CO2 is" in shown[0]
    alpha, harmonic = re.search(r"573.15 +\S+ ± \S+ +(\S+) ± \S+ +(\S+)", shown[1]).groups()
    assert float(harmonic) > 10  # at this temperature, it is nearly right
    assert float(alpha) == pytest.approx(float(harmonic), abs=1.5)


@pytest.mark.slow
def test_a_rate_with_tunnelling():
    follow("rate", {}, bash)
    results = farm.load("inversion-run").results
    assert results["splitting"].value == pytest.approx(0.725, rel=0.03)  # as on xTB itself


@pytest.mark.slow
def test_a_profile_and_a_rate():
    follow("profile", SHORT_RATE, bash)
    found = farm.load("ammonia-run")
    assert found.summary["totals"]["invocations"] == 2
    assert 1e7 < found.results["corrected_rate_inversion"].value < 1e11


@pytest.mark.validate
def test_on_slurm(monkeypatch):
    folder = Path(from_conda_forge("dftb", "dftb+")).parent
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}{os.pathsep}{folder}")
    follow("profile", SHORT_RATE, lambda block: None)
    with private_cluster() as cluster:

        def on_the_login_node(block):
            for line in block.splitlines():
                if job := re.search(r"job (\d+)", bash(line, cluster.login())):
                    state = cluster.wait_for_end(job[1], 900)
                    print(*(log.read_text() for log in Path().glob("*/slurm.log")))
                    assert state == "COMPLETED"

        too_short = {'--time "30 min"': '--time "1 min" --set mc.steps=2500'}
        follow("slurm", too_short, on_the_login_node)
    assert "Saved at the time limit. Requeueing job" in Path("on-slurm/slurm.log").read_text()
    assert "Recommended" in Path("scaling/report.html").read_text()
    found = farm.load("on-slurm")
    assert found.status == "finished" and found.summary["farm"]["workers"] == 4
    assert 1e7 < found.results["corrected_rate_inversion"].value < 1e11
