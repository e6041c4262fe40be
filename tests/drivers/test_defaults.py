"""What every sampling driver does for a job that says nothing."""

import numpy as np
import pytest
from support.jobs import assert_within, model_job, run

from farm.runs.job_file import load_job

TABLES = {
    "mc": {"steps": 20_000},
    "pimc": {"steps": 6000, "beads": 2},
    "pimd": {"steps": 20_000, "beads": 1, "timestep": 0.1, "harmonic_start": False},
}


@pytest.mark.parametrize("driver", TABLES)
def test_a_start_that_is_far_from_equilibrium_is_left_out(driver):
    table = {"temperature": 1.0} | TABLES[driver]
    job = model_job("harmonic", [[150.0]], coordinates={"square": "x(1) * x(1)"}, **{driver: table})
    found = run(job)
    exact = 1 + (driver == "pimc") / 17  # with two beads, a mode of stiffness 16 + 1 is added
    assert_within(found.results["mean_square"], exact, precision=0.1)
    assert 0 < found.results["equilibration"].value < table["steps"] / 4
    whole = run(job, "whole", **{f"{driver}__equilibration": 0})
    assert whole.results["mean_square"].value > 3


@pytest.mark.parametrize("driver", TABLES)
def test_jobs_draw_their_own_random_numbers_and_a_cluster_has_a_wall(driver):
    def job(geometry="water-dimer.xyz", temperature="300 K", engine="qtip4pf", **changes):
        table = TABLES[driver] | {"temperature": temperature} | changes
        table |= {"timestep": "0.5 fs"} if driver == "pimd" else {}
        tables = {"system": {"geometry": geometry}, "engine": {"name": engine}, driver: table}
        return load_job(tables)

    draws = [one.rng().random() for one in (job(), job("water.xyz"), job(temperature="310 K"))]
    assert len(np.unique(draws)) == 3
    assert job(steps=7).rng().random() == job(engine="xtb").rng().random() == draws[0]
    assert [one.settings.wall for one in (job(), job("water.xyz"))] == ["gap() < 4", ""]
