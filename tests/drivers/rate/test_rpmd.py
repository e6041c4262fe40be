"""Ring-polymer rates, against exact ones and against `mc`."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from support import figures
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

import farm
from drivers.rate.excess import MeanExcess
from drivers.rate.recrossing import Weighted
from drivers.rate.rpmd import RingRate
from drivers.rate.umbrella import HeldRing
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


@pytest.mark.slow
def test_windows_that_were_added_are_resumed_and_not_sampled_again(monkeypatch):
    rate = {"product": [[1.0]], "temperatures": 1.0, "method": "rpmd", "beads": 4}
    job = model_job(well(8.0), [[-1.0]], rate=rate)
    whole = run(job, "whole").results

    def stop(*_):
        raise farm.Stopped("by the test")

    with monkeypatch.context() as patch, pytest.raises(farm.Stopped):
        patch.setattr(RingRate, "_flux", stop)
        run(job)
    monkeypatch.setattr(HeldRing, "advance", lambda *_: pytest.fail("a window was sampled again"))
    assert run(job).results == whole


def test_a_miss_that_a_level_finds_on_all_its_paths_adds_no_error():
    """The level sees one path in four, and so gives that one four times the miss."""
    weights = np.random.default_rng(0).uniform(0.5, 2, 16)
    excess = MeanExcess(Weighted(np.zeros((16, 4, 1, 3)), weights), None, None)
    excess.state = np.full((16, 1, 2, 1), -0.1)
    excess.state[2::4] += 4 * 0.3
    excess.new_walkers(SimpleNamespace(strides=[4]))
    mean, influences = excess.influences()
    assert mean == pytest.approx(0.2) and np.abs(influences).max() < 1e-12
    excess.state[2] += 4 * 0.05
    assert np.linalg.norm(excess.influences()[1]) == pytest.approx(0.05 / 4, rel=0.5)


def over_the_exact_rate(barrier, temperatures, is_backwards=False, **rate):
    job = eckart_job(barrier, temperatures, method="rpmd", **rate)
    exact = np.array([eckart_rate(barrier, T) for T in temperatures])
    if is_backwards:
        system, rate = job["system"], job["rate"]
        system["positions"], rate["product"] = rate["product"], system["positions"]
        exact *= np.exp(barrier["a"] / temperatures)
    results = run(job, f"run{is_backwards}").results
    return *(np.array(results["rate"][:2]) / exact), results["transmission"].value


@pytest.mark.slow
def test_a_cold_asymmetric_barrier_keeps_detailed_balance():
    """From the saddle point itself, no trajectory of these would reach both sides."""
    ratios, errors, kappas = np.squeeze(
        [
            over_the_exact_rate(ASYMMETRIC, np.array([1 / 12]), back, precision="15%")
            for back in (0, 1)
        ]
    ).T
    assert kappas.min() > 0.15 and np.all((ratios > 1) & (ratios < 2))
    assert np.ptp(ratios) < 3 * np.hypot(*errors) < 0.7 * ratios.mean()


@pytest.mark.validate
@pytest.mark.parametrize(
    ("barrier", "temperatures", "known", "row"),
    [
        (SYMMETRIC, KELVIN * np.array([200, 300, 600]), (0.55, 1.0), "Symmetric"),
        (ASYMMETRIC, 1 / np.array([4, 8, 12]), (0.95, 1.5), "Asymmetric"),
    ],
    ids=["symmetric", "asymmetric"],
)
def test_eckart_barriers(barrier, temperatures, known, row):
    """The method is known to be too low for the symmetric barrier, and too high for the other."""
    ratios, errors, _ = over_the_exact_rate(barrier, temperatures)
    figures.record("eckart-rpmd", row, "Ratio", ", ".join(map(figures.shown, ratios, errors)))
    assert np.all((ratios + 2 * errors > known[0]) & (ratios - 2 * errors < known[1]))


@pytest.mark.validate
def test_one_bead_agrees_with_mc_on_ammonia():
    job = xtb_job(AMMONIA, product=INVERTED, method="rpmd", beads=1, precision="3%")
    ours = run(job | {"guide": {"name": "learned"}}).results["rate"]
    places = [(0.0, 2.5), (6.0, 3.0), (17.0, 4.0), (36.0, 8.0)]
    windows = {
        f"w{n}": {"coordinate": "q", "center": c, "width": w} for n, (c, w) in enumerate(places)
    }
    flux = {"trajectories": 1000, "timestep": "0.25 fs", "duration": "20 fs"}
    rates = {"over": {"coordinate": "q", "surface": 0.0, "reactant": "above", "transmission": flux}}
    mc = {"temperature": "300 K", "chains": 0, "steps": 900_000, "windows": windows, "rates": rates}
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
