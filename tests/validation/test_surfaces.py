"""Guo et al. (2004), on our own model of HOOH."""

import functools
from pathlib import Path

import numpy as np
import pytest
from support.jobs import example

pytestmark = pytest.mark.validate
PAPER = {"imls__basis": "paper", "imls__neighbours": 300, "imls__adaptive": False}
QUICK = {"qct__timestep": "0.2 fs", "qct__sampling_steps": 1000}


def rate_on(folder, **overrides):
    engine = {"name": "imls", "file": str(Path(folder, "surface.h5").absolute())}
    return example("qct-hooh", f"{folder}-qct", engine=engine, **overrides).results["rate"]


def analytic(**overrides):
    overrides = {"engine": {"name": "hooh"}, "qct__trajectories": 1500} | overrides
    return example("qct-hooh", "analytic", **overrides).results


@functools.cache
def quick_analytic_rate():
    return analytic(qct__trajectories=3000, **QUICK)["rate"].value


def test_the_fitted_surface_gives_the_analytic_rate():
    assert example("imls-hooh").results["rms_energy"].value < 1.97
    fitted, exact = rate_on("run"), analytic()["rate"]
    assert abs(fitted.value - exact.value) < 0.1 * exact.value + 2 * fitted.error


def test_gradients_and_adaptive_growth():
    assert example("imls-hooh", imls__gradients=True).results["rms_energy"].value < 0.3


def test_the_rrk_plot():
    found = analytic(
        qct__energy=[f"{e} kcal/mol" for e in (70, 74, 77.625, 81, 85)],
        qct__barrier="54.7 kcal/mol",
    )
    assert 1 < found["rrk_s"].value < 6
    assert np.all(np.diff(found["rate"].value) > 0)


@pytest.mark.parametrize("points", [152, 252, 502])
@pytest.mark.parametrize(
    "guide", [{}, {"guide": {"name": "hooh", "couplings": False}}], ids=["plain", "guided"]
)
@pytest.mark.parametrize("coordinates", ["valence-angles", "inverse-distance"])
def test_tables_1_and_2(coordinates, guide, points):
    fit = example(
        "imls-hooh",
        imls__coordinates=coordinates,
        imls__points=points,
        imls__test_points=300,
        **PAPER,
        **guide,
    )
    if points == 152 and any("false valley" in warning for warning in fit.warnings):
        pytest.xfail("so few points and a fixed cut-off left a false valley, as the run says")
    assert fit.results["rms_energy"].value < 8 and not fit.warnings
    rate, exact = rate_on("run", qct__trajectories=250, **QUICK), quick_analytic_rate()
    assert exact / 3 < rate.value < 3 * exact  # the paper's own worst is 1.4 times
