"""The reactive flux, against direct dynamics of a particle that drags another."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from support import toys
from support.jobs import assert_within, model_job, python_engine, run

import farm
from drivers.mc.figures import figures
from farm.runs.job_file import load_job
from farm.runs.runner import execute

MASSES, DURATION = np.array([1.0, 3.0]), 0.5
SHOTS = {"trajectories": 3000, "timestep": 0.01, "duration": DURATION}


def dragged(guide=None, seed=1, steps=20_000, **shots):
    rate = {"coordinate": "q", "reactant": "below", "transmission": SHOTS | shots}
    mc = {"temperature": 1.0, "chains": 0, "equilibration": 500, "steps": steps, "guide_steps": 30}
    mc["rates"] = {"top": rate | {"surface": 0.0}, "flank": rate | {"surface": -0.12}}
    mc["windows"] = {"top": {"coordinate": "q", "center": 0.0, "width": 0.07, "chains": 3}}
    mc["windows"] |= {"flank": {"inside": "-0.3 < q < 0"}, "well": {"inside": "q < -0.1"}}
    job = model_job("harmonic", [[-0.5], [-0.5]], seed, coordinates={"q": "x(1)"}, mc=mc)
    job["system"]["masses"] = MASSES.tolist()
    job = load_job(job | ({"guide": {"name": "harmonic"}} if guide else {}))
    job = dataclasses.replace(job, engine=toys.Dragged(), guide=guide)
    return execute(job.with_farm(report=False), Path(f"run{seed}"))


def direct(count=400_000):
    """The share of the reactants that have become products by each time, from plain trajectories.

    They start hot, from everywhere on the reactant's side, and are weighted to the temperature.
    """
    rng, model, dt = np.random.default_rng(0), toys.Dragged(), SHOTS["timestep"]
    x, hot = rng.uniform(-0.8, 0, count), 3.0
    draws = rng.standard_normal((3, count)) * np.sqrt(hot)  # the spring, and both velocities
    weights = np.exp(
        -model.depth * (4 * x**2 - 1) ** 2 - (1 - 1 / hot) * (draws**2).sum(axis=0) / 2
    )
    x, v = np.array([x, x + draws[0] / np.sqrt(model.spring)]), draws[1:] / np.sqrt(MASSES)[:, None]
    shares = [0.0]
    for step in range(round(DURATION / dt)):
        pull = model.spring * (x[1] - x[0])
        force = np.array([pull - 16 * model.depth * x[0] * (4 * x[0] ** 2 - 1), -pull])
        v += (dt if step else dt / 2) * force / MASSES[:, None]
        x += dt * v
        shares.append(weights @ (x[0] > 0) / weights.sum())
    return np.array(shares)


def test_it_agrees_with_direct_dynamics_wherever_the_surface_is():
    found = dragged(toys.Dragged(depth=4.5, spring=80.0))
    results, curve, shares = found.results, found.data["transmission"]["top"], direct()
    assert results["transmission_top"].unit == "on the engine"
    assert not any("transmission_top" in text for text in found.warnings)
    # The product grows at the rate k kappa(t), where k is transition-state theory's.
    q = np.linspace(-1, 0, 2001)
    density = np.exp(-6 * (4 * q**2 - 1) ** 2)
    theory = density[-1] / np.trapezoid(density, q) / np.sqrt(2 * np.pi)
    assert_within(results["rate_top"], theory, 3, precision=0.08 * theory)
    for end in (15, 30, 50):
        grown = theory * np.trapezoid(curve["value"][: end + 1], dx=0.01)
        assert grown == pytest.approx(shares[end], rel=0.05)
    late = (shares[-1] - shares[-16]) / 0.15
    for name in ("top", "flank"):
        assert_within(results[f"corrected_rate_{name}"], late, 3.5, precision=0.12 * late)
    assert results["rate_flank"].value > 1.7 * results["rate_top"].value > 2.5 * late
    assert sum("reactive flux" in caption for caption, _ in figures(found)) == 2


def test_trajectories_on_a_guide_say_so_and_give_the_guides_coefficient():
    found = dragged(toys.Dragged(spring=1e-3 + 100), steps=5000, on="guide", trajectories=400)
    assert found.results["transmission_top"].unit == "on the guide"
    assert found.results["guide_rms_energy"].value < 1e-3


@pytest.mark.parametrize(("duration", "words"), [(0.06, "hardly left"), (0.25, "changed by -")])
def test_no_plateau_is_reported(duration, words):
    found = dragged(steps=10_000, duration=duration, timestep=duration / 30)
    assert any(
        "transmission_top has no plateau" in text and words in text for text in found.warnings
    )


def test_trajectories_that_never_turn_back_leave_an_error_bar():
    found = dragged(steps=5000, duration=0.006, timestep=0.001, trajectories=40).results
    assert found["transmission_top"][:2] == pytest.approx((1, 1 / 21))


def test_farmed_trajectories_do_not_depend_on_the_workers():
    shots = {"trajectories": 20, "timestep": "0.5 fs", "duration": "3 fs"}
    rate = {"coordinate": "r", "surface": 0.97, "reactant": "below", "transmission": shots}
    job = {"system": {"geometry": "water.xyz"}, "engine": python_engine()}
    job |= {"coordinates": {"r": "distance(1, 2)"}}
    job["mc"] = {"temperature": "900 K", "equilibration": 50, "steps": 400, "rates": {"out": rate}}
    one, two = (run(job, str(count), farm__workers=count).results for count in (1, 2))
    assert one == two and -1 <= one["transmission_out"].value <= 1


@pytest.mark.parametrize(
    ("shots", "message"), [({"on": "guide"}, r"no \[guide\]"), ({"duration": 0.01}, "from 6 to")]
)
def test_bad_input(shots, message):
    with pytest.raises(farm.InputError, match=message):
        dragged(**shots)


@pytest.mark.validate
def test_the_error_bars_are_honest():
    found = [dragged(seed=seed, steps=20_000, trajectories=400).results for seed in range(40)]
    for name in ("transmission_top", "corrected_rate_flank"):
        values, errors = np.array([own[name][:2] for own in found]).T
        print(name, values.mean(), values.std(ddof=1), np.sqrt(np.mean(errors**2)))
        assert 0.7 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.35
