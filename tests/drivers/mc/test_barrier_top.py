"""A rate is taken at its barrier's top, has its transmission coefficient, or is not given."""

from pathlib import Path

import numpy as np
from support.jobs import assert_within, model_job, python_engine, run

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
