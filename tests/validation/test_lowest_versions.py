"""The main jobs run on the lowest versions of the libraries that we declare."""

import subprocess
import sys
from pathlib import Path

import pytest
from support.jobs import pimd_job, run, write_job
from support.programs import Started, need

import farm

pytestmark = pytest.mark.validate

WATER, GUIDE = {"geometry": "water.xyz"}, {"name": "forcefield", "training_points": 40}
MC = {"temperature": "300 K", "steps": 20, "guide_steps": 50}
JOBS = {
    "dft": {"engine": {"name": "pyscf", "method": "b3lyp", "basis": "6-31G"}, "harmonic": {}},
    "mp2": pimd_job({"name": "pyscf", "method": "mp2", "basis": "6-31G"}, steps=3, lambdas=1),
    "guided": pimd_job({"name": "xtb"}, steps=40, correct_every=10) | {"guide": GUIDE},
    "mc": {"engine": {"name": "xtb"}, "guide": GUIDE, "mc": MC, "farm": {"backend": "dask"}},
    "pimc": {
        "engine": {"name": "qtip4pf"},
        "pimc": {"temperature": "300 K", "beads": 8, "steps": 50},
    },
    "qct": {
        "engine": {"name": "ase", "calculator": "emt"},
        "qct": {"trajectories": 2, "timestep": "0.2 fs", "duration": "4 fs"},
    },
    "imls": {"engine": {"name": "xtb"}, "imls": {"points": 30, "max_energy": "20 kcal/mol"}},
    "liquid": {
        "system": {"geometry": "liquid-water.xyz", "periodic": True},
        "engine": {"name": "qtip4pf"},
        "evaluate": {},
    },
}


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    folder, root = tmp_path_factory.mktemp("lowest"), Path(farm.__file__).parents[1]
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    install = [need("uv"), "pip", "install", "--python", folder / "bin/python"]
    subprocess.run(
        [*install, "--resolution", "lowest-direct", "-r", root / "pyproject.toml"], check=True
    )
    subprocess.run([*install, "--no-deps", root], check=True)
    return str(folder / "bin/python")


@pytest.mark.parametrize("name", JOBS)
def test_a_job_runs_and_reports(python, name):
    job = write_job({"system": WATER} | JOBS[name])
    Started("run", job, program=[python, "-m", "farm"]).finish(seconds=1200)
    lowest, current = farm.load("job-run"), run(job)
    assert lowest.results.keys() == current.results.keys() and Path("job-run/report.html").exists()
    if name in ("dft", "mp2"):  # the others' samples part ways with the last digit of an energy
        key = "energy" if name == "dft" else "potential_energy"
        assert lowest.results[key].value == pytest.approx(current.results[key].value, abs=1e-6)
    if name == "liquid":
        assert lowest.data["energies"] == pytest.approx(current.data["energies"], abs=1e-9)


def test_a_radicals_coupled_cluster_gradient_is_right(python):
    """PySCF's own is not, before version 2.15."""
    Path("nh2.xyz").write_text("3\nmultiplicity=2\nN 0 0 0.14\nH 0 0.8 -0.5\nH 0 -0.8 -0.5\n")
    engine = {"name": "pyscf", "method": "CCSD(T)", "basis": "6-31G"}
    tables = {"system": {"geometry": "nh2.xyz"}, "engine": engine, "evaluate": {"gradients": True}}
    Started("run", job := write_job(tables), program=[python, "-m", "farm"]).finish(seconds=1200)
    lowest, current = farm.load("job-run"), run(job)
    assert lowest.data["gradients"] == pytest.approx(current.data["gradients"], abs=5e-6)
