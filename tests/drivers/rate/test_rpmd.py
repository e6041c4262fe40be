"""Ring-polymer rates, against exact ones and against `mc`."""

import numpy as np
import pytest
from scipy.integrate import quad
from support.jobs import assert_within, model_job, run
from support.reactions import (
    AMMONIA,
    ASYMMETRIC,
    INVERTED,
    SYMMETRIC,
    eckart_job,
    eckart_rate,
    xtb_job,
)

from farm.chemistry.units import KELVIN


def well(depth):
    return {"name": "double-well", "depth": depth, "minimum": 1.0}


def test_one_bead_gives_the_classical_rate_although_the_guide_is_wrong():
    rate = {"product": [[1.0]], "temperatures": 1.0, "method": "rpmd", "beads": 1}
    job = model_job(well(8.0), [[-1.0]], rate=rate, guide=well(8.4))
    found = run(job)
    reactant = quad(lambda x: np.exp(-8 * (x * x - 1) ** 2), -3, 0)[0]
    exact = np.exp(-8) / np.sqrt(2 * np.pi) / reactant
    assert_within(found.results["rate"], exact, precision=0.05 * exact)
    assert run(job).results == found.results


@pytest.mark.validate
@pytest.mark.parametrize(
    ("barrier", "temperatures", "known"),
    [
        (SYMMETRIC, KELVIN * np.array([200, 300, 600]), (0.55, 1.0)),
        (ASYMMETRIC, 1 / np.array([4, 8, 12]), (0.95, 1.5)),
    ],
    ids=["symmetric", "asymmetric"],
)
def test_eckart_barriers(barrier, temperatures, known):
    """The method is known to be too low for the symmetric barrier, and too high for the other."""
    job = eckart_job(barrier, temperatures, method="rpmd")
    value, error, _ = run(job, guide=job["engine"]).results["rate"]
    exact = np.array([eckart_rate(barrier, T) for T in temperatures])
    print(value / exact, error / exact)
    assert np.all(
        (value + 2 * np.array(error) > known[0] * exact)
        & (value - 2 * np.array(error) < known[1] * exact)
    )


@pytest.mark.validate
def test_one_bead_agrees_with_mc_on_ammonia():
    job = xtb_job(AMMONIA, product=INVERTED, method="rpmd", beads=1, precision="3%")
    ours = run(job | {"guide": {"name": "learned"}}).results["rate"]
    places = [(0.0, 2.5), (6.0, 3.0), (17.0, 4.0), (36.0, 8.0)]
    windows = {
        f"w{n}": {"coordinate": "q", "center": c, "width": w} for n, (c, w) in enumerate(places)
    }
    flux = {"trajectories": 400, "timestep": "0.25 fs", "duration": "20 fs"}
    rates = {"over": {"coordinate": "q", "surface": 0.0, "reactant": "above", "transmission": flux}}
    mc = {"temperature": "300 K", "chains": 0, "steps": 300_000, "windows": windows, "rates": rates}
    surface = {"name": "learned", "file": "run/learned.h5"}
    other = {
        "system": job["system"],
        "engine": surface,
        "coordinates": {"q": "dihedral(2, 3, 4, 1)"},
        "mc": mc,
    }
    theirs = run(other, "mc").results["corrected_rate_over"]
    print(ours, theirs)
    assert (
        abs(ours.value[0] - theirs.value)
        < 3 * np.hypot(ours.error[0], theirs.error)
        < 0.3 * theirs.value
    )
