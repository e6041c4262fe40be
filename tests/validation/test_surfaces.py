"""Guo et al. (2004), on our own model of HOOH."""

from pathlib import Path

import numpy as np
import pytest
from support.jobs import assert_as_stated, example

pytestmark = pytest.mark.validate
PAPER = {"imls__basis": "paper", "imls__neighbours": 300, "imls__adaptive": False}
QUICK = {"qct__timestep": "0.2 fs", "qct__sampling_steps": 1000}


def rate_on(folder, **overrides):
    engine = {"name": "imls", "file": str(Path(folder, "surface.h5").absolute())}
    return example("qct-hooh", f"{folder}-qct", engine=engine, **overrides).results["rate"]


def analytic(**overrides):
    overrides = {"engine": {"name": "hooh"}, "qct__trajectories": 1500} | overrides
    return example("qct-hooh", "analytic", **overrides).results


def test_the_fitted_surface_gives_the_analytic_rate():
    assert_as_stated(example("imls-hooh").results["rms_energy"], 0.34, 0.04)
    fitted, exact = rate_on("run"), analytic()["rate"]
    assert_as_stated(exact, 0.24, 0.012)
    assert_as_stated(fitted, exact.value, exact.error)


def test_gradients_and_adaptive_growth():
    assert_as_stated(example("imls-hooh", imls__gradients=True).results["rms_energy"], 0.18, 0.03)


def test_the_analytic_rate_at_the_longer_step():
    assert_as_stated(analytic(qct__trajectories=3000, **QUICK)["rate"], 0.238, 0.008)


def test_the_rrk_plot():
    found = analytic(
        qct__energy=[f"{e} kcal/mol" for e in (70, 74, 77.625, 81, 85)],
        qct__barrier="54.7 kcal/mol",
    )
    assert_as_stated(found["rrk_s"], 3.1, 0.1)
    assert np.all(np.diff(found["rate"].value) > 0)


# By coordinates, zeroth order and points: the manual's rms energy and rate, with their errors.
TABLES = {
    ("valence-angles", False, 152): ((5.5, 0.6), (0.47, 0.05)),
    ("valence-angles", False, 252): ((4.0, 1.0), (0.28, 0.03)),
    ("valence-angles", False, 502): ((2.7, 0.9), (0.37, 0.04)),
    ("valence-angles", True, 152): ((2.0, 0.3), (0.45, 0.04)),
    ("valence-angles", True, 252): ((1.5, 0.1), (0.41, 0.04)),
    ("valence-angles", True, 502): ((1.3, 0.1), (0.32, 0.03)),
    ("inverse-distance", False, 152): ((11.0, 2.0), None),  # a false valley
    ("inverse-distance", False, 252): ((2.8, 0.2), (0.68, 0.06)),
    ("inverse-distance", False, 502): ((2.3, 0.2), (0.52, 0.05)),
    ("inverse-distance", True, 152): ((1.21, 0.09), (0.50, 0.05)),
    ("inverse-distance", True, 252): ((1.1, 0.3), (0.41, 0.04)),
    ("inverse-distance", True, 502): ((0.51, 0.04), (0.28, 0.03)),
}


@pytest.mark.parametrize(("coordinates", "is_guided", "points"), TABLES)
def test_tables_1_and_2(coordinates, is_guided, points):
    guide = {"guide": {"name": "hooh", "couplings": False}} if is_guided else {}
    settings = {"imls__coordinates": coordinates, "imls__points": points, "imls__test_points": 300}
    fit = example("imls-hooh", **settings, **PAPER, **guide)
    rms, rate = TABLES[coordinates, is_guided, points]
    assert_as_stated(fit.results["rms_energy"], *rms)
    assert ["false valley" in warning for warning in fit.warnings] == ([] if rate else [True])
    if rate:
        assert_as_stated(rate_on("run", qct__trajectories=250, **QUICK), *rate)
