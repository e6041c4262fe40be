"""A rate is taken at its barrier's top, has its transmission coefficient, or is not given."""

from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator
from support.jobs import assert_within, model_job, python_engine, run

from drivers.common.rates.barrier_top import Profile
from drivers.common.statistics.mbar import Mbar
from farm.basics.advice import topic_of

X = np.linspace(-2, 0, 20_001)
DEPTH = 8.0
EXACT = np.exp(-DEPTH) / np.sqrt(2 * np.pi) / np.trapezoid(np.exp(-DEPTH * (4 * X**2 - 1) ** 2), X)


def job(surfaces, centres=(-0.5, -0.35, -0.2, -0.08, 0.0, 0.1, 0.25, 0.5)):
    mc = {"temperature": 1.0, "chains": 0, "steps": 40_000}
    mc["windows"] = {
        f"w{n}": {"coordinate": "q", "center": centre, "width": 0.06}
        for n, centre in enumerate(centres)
    }
    mc["rates"] = {
        name: {"coordinate": "q", "surface": surface, "reactant": "below"}
        for name, surface in surfaces.items()
    }
    engine = {"name": "double-well", "depth": DEPTH}
    return model_job(engine, [[-0.5]], coordinates={"q": "x(1)"}, mc=mc)


def test_a_surface_on_either_flank_gives_the_rate_at_the_top():
    found = run(job({"early": -0.33, "right": 0.0, "late": 0.3}))
    results = found.results
    for name in "early", "right", "late":
        assert_within(results[f"rate_{name}"], EXACT, precision=0.15 * EXACT)
        assert abs(results[f"surface_{name}"].value) < 0.03
    assert results["flux_early"].value > 100 * EXACT
    assert results["surface_right"].value == 0 and not found.warnings


def test_a_profile_that_still_rises_gives_no_rate():
    found = run(job({"hop": -0.35}, centres=(-0.5, -0.42)))
    assert found.results["rate_hop"].value is None and found.results["flux_hop"].value > EXACT
    assert "no-barrier-top" in map(topic_of, found.warnings)


def test_a_finished_run_takes_another_surface_and_replays_its_frames_from_the_cache():
    rate = {"coordinate": "r", "surface": 1.02, "reactant": "below"}
    rate["transmission"] = {"trajectories": 20, "timestep": "0.5 fs", "duration": "3 fs"}
    mc = {"temperature": "1500 K", "steps": 500, "rates": {"out": rate}, "trajectory_every": 50}
    tables = {"system": {"geometry": "water.xyz"}, "engine": python_engine(), "mc": mc}
    tables["coordinates"] = {"r": "distance(1, 2)"}
    run(tables)
    moved, fresh = (run(tables, out, mc__rates__out__surface=1.08) for out in ("run", "fresh"))
    assert moved.results == fresh.results and moved.results["transmission_out"].value is not None
    assert moved.summary["farm"]["computed"] <= 20 * 6
    frames = (Path(out, "trajectories/chain-1.xyz").read_text() for out in ("run", "fresh"))
    assert next(frames) == next(frames)


@pytest.mark.parametrize(
    ("places", "levels", "given", "expected"),
    [
        ([0, 0.5, 0.8, 1.5, 2.2], [0, 5, 3.5, 13, 2], 0.5, 1.5),
        ([0, 0.5, 1.0, 1.6, 2.2], [0, 7, 0, 10, 2], 0.4, 0.5),
        ([0, 0.6, 1.8], [0, 7, -12], 1.3, 0.6),
    ],
    ids=["a shoulder", "a product before a second barrier", "the flank of a fall"],
)
def test_the_top_of_an_uneven_profile(places, levels, given, expected):
    profile = PchipInterpolator([-0.5, *places, places[-1] + 0.5], [10, *levels, levels[-1] + 10])
    grid = np.linspace(-0.5, places[-1] + 0.5, 20_001)
    centres = np.arange(0, places[-1] + 0.01, 0.1)
    rng = np.random.default_rng(0)

    def springs(q):
        return (q[:, None] - centres) ** 2 / 2 / 0.06**2

    densities = np.exp(-profile(grid)[:, None] - springs(grid)).T
    q = np.concatenate([rng.choice(grid, 1500, p=one / one.sum()) for one in densities])
    found = Profile(Mbar([[1500]] * len(centres), springs(q)), q - given, np.ones(len(q))).top()
    assert given + found == pytest.approx(expected, abs=0.1)


def test_a_run_goes_on_without_its_transmission_coefficient():
    table = job({"right": 0.0})
    rate = table["mc"]["rates"]["right"]
    rate["transmission"] = {"trajectories": 20, "timestep": 0.01, "duration": 0.5}
    run(table, mc__steps=2000)
    del rate["transmission"]
    assert run(table, mc__steps=4000).results == run(table, "fresh", mc__steps=4000).results
