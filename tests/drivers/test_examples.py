"""The surfaces that come with the examples, against fresh MP2 gradients."""

import tomllib

import ase.io
import pytest
from support.engines import opened
from support.jobs import run

from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL
from farm.cli import examples
from farm.kernels.potential import predict
from farm.runs.job_file import load_job

NAMES = [
    name.removesuffix("-surface") for name in examples.available() if name.endswith("-surface")
]
QUICK = "pimd-hydroxide-water"


@pytest.mark.slow_for("pimd-hydroxide-water")
@pytest.mark.parametrize(
    "name", [pytest.param(own, marks=[pytest.mark.validate] * (own != QUICK)) for own in NAMES]
)
def test_a_surface_agrees_with_mp2_on_beads_that_it_has_not_seen(name):
    path = examples.available()[f"{name}-surface"]
    brief = {
        "beads": 16,
        "equilibration": 0,
        "steps": 301,
        "trajectory_every": 300,
        "trajectory": "beads",
    }
    run(path, seed=7, **{f"pimd__{key}": value for key, value in brief.items()})
    beads, job = ase.io.read("run/trajectories/beads16-lambda1-replica1.xyz"), load_job(path)
    x = beads.positions.reshape(16, -1, 3)[::8] * ANGSTROM
    engine = tomllib.loads(examples.available()[f"{name}-learned"].read_text())["engine"]
    with opened(job.system, engine)[1] as workers:
        fresh = workers.evaluate(x)
    energies, gradients = predict(job.engine.potential(job.system), x)
    assert energies == pytest.approx(fresh.energies, abs=0.5 * KCAL_PER_MOL)
    assert (gradients - fresh.gradients).std() < 0.03 * fresh.gradients.std()
