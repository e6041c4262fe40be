import ase.io
import numpy as np
import pytest
from support import paths
from support.jobs import assert_within, model_job, pimd_job, run

import farm
from drivers.common.rings.switch import SWITCHES, quadrature

THERMOSTATS = ["langevin", "nose-hoover"]
HOT = {"temperature": "900 K", "steps": 20_000}
WATER = {"name": "qtip4pf"}
MODELS = {
    "harmonic": {"temperature": 0.1, "timestep": 0.05},
    "double-well": {"temperature": 1.0, "timestep": 0.01},
}


def model(name, **pimd):
    usual = {"beads": 8, "equilibration": 2000, "steps": 100_000, "final_masses": [2.0]}
    return model_job(name, pimd=MODELS[name] | usual | pimd)


@pytest.mark.slow_for(
    "double-well--0.63424--0.67815--0.68503-nose-hoover",
    "harmonic--0.12926--0.14543--0.14653-langevin",
)
@pytest.mark.parametrize("thermostat", THERMOSTATS)
@pytest.mark.parametrize(
    ("name", "second", "fourth", "exact"),
    [("harmonic", -0.12926, -0.14543, -0.14653), ("double-well", -0.63424, -0.67815, -0.68503)],
)
def test_all_four_estimators_give_the_finite_bead_values(thermostat, name, second, fourth, exact):
    found = run(model(name, thermostat=thermostat, lambdas=5, steps=320_000)).results
    for key, value in {
        "_primitive": second,
        "_virial": second,
        "_primitive_ti": fourth,
        "_virial_ti": fourth,
        "": fourth,
    }.items():
        assert_within(found[f"delta_a{key}"], value, precision=abs(fourth - second) / 6)
    assert found["delta_a_exact"].value == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("switch", SWITCHES)
def test_both_derivatives_agree_with_transfer_matrices(switch):
    found = run(model("double-well", switch=switch, lambdas=[0.25], beads=4, replicas=8)).results
    masses = [
        SWITCHES[switch](np.ones(1), np.full(1, 2.0), at).values[0] for at in (0.24, 0.25, 0.26)
    ]
    for order, slope, bend in ((2, "_virial", ""), (4, "", "_ti")):
        a, b, c = (paths.free_energy("double-well", mass, 1.0, 4, order) for mass in masses)
        assert_within(found[f"delta_a{slope}"], (c - a) / 0.02, precision=0.01)
        assert_within(found[f"second_derivative{bend}"], (a - 2 * b + c) / 1e-4, precision=0.03)


def test_the_quadrature_is_exact_for_cubics_on_any_points():
    points = np.array([0.1, 0.2, 0.5, 0.7, 0.95])
    assert quadrature(points) @ points**3 == pytest.approx(1 / 4)


def test_a_bead_scan_in_two_dimensions_with_each_atoms_share():
    job = model("harmonic", beads=[4, 8], lambdas=3, final_masses=[1.0, 2.0], steps=40_000)
    job["system"] = {"masses": [1.0, 1.0], "positions": [[0.0, 0.0]] * 2}
    found = run(job, coordinates={"square": "x(1) ** 2"}).results
    exact = [
        2 * np.diff([paths.free_energy("harmonic", m, 0.1, beads, 4) for m in (1, 2)])[0]
        for beads in (4, 8)
    ]
    assert_within(found["delta_a_by_beads"], exact, precision=0.01)
    assert found["delta_a_by_atom"].value == [0, pytest.approx(found["delta_a"].value)]
    assert_within(found["mean_square"], paths.density("harmonic", 0.1, 8) @ paths.GRID**2)


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_the_conserved_quantity_wanders_less_with_a_shorter_step(thermostat):
    def wandering(timestep):
        job = model("double-well", thermostat=thermostat, timestep=timestep, thermostat_time=0.4)
        found = run(job, str(timestep), pimd__steps=round(4 / timestep), pimd__replicas=16)
        return found.results["conserved_drift"].value

    assert wandering(0.001) < min(wandering(0.01) / 20, 1e-3)


def test_a_farmed_engine_and_a_compiled_one_take_the_same_path(here):
    (here / "well.py").write_text("def f(symbols, x):\n    return (x**2).sum() / 2, x\n")
    job = model("harmonic", steps=200, equilibration=0)
    farmed = run(job, "farmed", engine={"name": "python", "function": "well.py:f"})
    assert farmed.results["delta_a"][:2] == pytest.approx(run(job).results["delta_a"][:2], rel=1e-8)


def test_water_in_three_dimensions_is_near_its_harmonic_value():
    found = run(pimd_job(WATER, beads=32, lambdas=1, equilibration=400, steps=20_000))
    harmonic = {"temperature": "300 K", "substitute": {"H": "D"}}
    job = {"system": {"geometry": "water.xyz"}, "engine": WATER, "harmonic": harmonic}
    assert 0.96 < found.results["delta_a"].value / run(job, "h").results["delta_a"].value < 1
    assert found.warnings == []
    assert found.data["pairs"]["O-H"]["density"].sum() * 0.01 == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"steps": 100}, "short"),
        ({"beads": 2, "steps": 3000}, "few effective samples"),
        ({"beads": 8, "steps": 3000}, "Too few beads"),
        ({"beads": 4, "steps": 3000, "substitute": {}}, "Too few beads"),
        ({"switch": "linear"}, "three lambda points"),
        ({"lambdas": [0, 0.2]}, "extrapolation"),
        (HOT | {"wall": ""}, "broke up"),
        (HOT | {"thermostat_time": "1 ps", "wall": "distance(1, 2) < 5"}, "broke up"),
        ({"timestep": "1.5 fs", "steps": 3000, "beads": 16}, "conserved quantity"),
    ],
)
def test_warnings(changes, warning):
    found = run(pimd_job(WATER, "water-dimer.xyz", **{"lambdas": 1} | changes))
    assert any(warning in text for text in found.warnings)


def test_a_wall_holds_a_hot_cluster_and_ase_reads_the_trajectory():
    job = pimd_job(WATER, "water-dimer.xyz", lambdas=1, temperature="900 K", steps=20_000)
    run(job, pimd__wall="distance(1, 4) < 4", pimd__trajectory_every=100)
    frames = ase.io.read("run/trajectories/beads4-lambda1-replica1.xyz", ":")
    assert len(frames) == 200
    assert 4 < max(frame.get_distance(0, 3) for frame in frames) < 4.5


def test_the_wall_has_the_stated_stiffness():
    job = model("harmonic", beads=1, temperature=1.0, wall="x(1) < 0.6", wall_width=0.5)
    found = run(job, coordinates={"beyond": "max(x(1) - 0.6, 0)"}, pimd__steps=800_000).results
    beyond = np.maximum(paths.GRID - 0.6, 0)
    weights = np.exp(-(paths.GRID**2) / 2 - (beyond / 0.5) ** 2 / 2)
    assert_within(found["mean_beyond"], weights @ beyond / weights.sum(), precision=1e-3)


def test_an_unstable_time_step_is_an_error():
    with pytest.raises(farm.RunError, match="timestep"):
        run(model("double-well", timestep=2.0))


def test_a_model_within_a_wall_has_no_exact_result():
    pimd = {"temperature": 1.0, "beads": 4, "timestep": 0.05, "steps": 50, "final_masses": [2.0]}
    assert "delta_a_exact" in run(model_job("harmonic", pimd=pimd)).results
    walled = run(model_job("harmonic", pimd=pimd | {"wall": "x(1) > 0"}), "walled")
    assert "delta_a_exact" not in walled.results
