from pathlib import Path

import numpy as np
import pytest
from support import paths
from support.jobs import assert_within, model_job, pimd_job, run
from support.programs import command


def model(name, temperature, beads, **pimc):
    usual = {"temperature": temperature, "beads": beads, "chains": 4, "equilibration": 500}
    return model_job(
        name, coordinates={"square": "x(1) ** 2"}, pimc=usual | {"steps": 20_000} | pimc
    )


@pytest.mark.parametrize("estimator", ["virial", "primitive"])
@pytest.mark.parametrize(
    ("name", "temperature", "beads"),
    [
        ("harmonic", 0.1, 8),
        ("harmonic", 0.1, 32),
        ("double-well", 1.0, 2),
        ("double-well", 1.0, 16),
    ],
)
def test_the_models_agree_with_transfer_matrices(name, temperature, beads, estimator):
    found = run(model(name, temperature, beads, estimator=estimator)).results
    assert_within(
        found["kinetic_energy"], paths.kinetic_energy(name, temperature, beads), precision=0.025
    )
    square = paths.density(name, temperature, beads) @ paths.GRID**2
    assert_within(found["mean_square"], square, precision=0.01 * square)
    assert beads < 32 or found["acceptance"].value == pytest.approx(0.4, abs=0.08)


@pytest.mark.parametrize(("name", "temperature"), [("harmonic", 0.1), ("double-well", 1.0)])
def test_many_beads_give_the_exact_quantum_result(name, temperature):
    found = run(model(name, temperature, 128, steps=8000)).results
    assert_within(found["kinetic_energy"], found["kinetic_energy_exact"].value, precision=0.02)


def test_one_bead_is_classical():
    found = run(model("harmonic", 0.7, 1)).results
    assert_within(found["mean_square"], 0.7, precision=0.01)
    assert found["kinetic_energy"].value == pytest.approx(0.35)


@pytest.mark.slow
def test_the_water_dimer_agrees_with_pimd():
    both = {"temperature": "250 K", "beads": 8, "wall": "r < 3.2", "equilibration": 1000}
    job = pimd_job({"name": "qtip4pf"}, "water-dimer.xyz", substitute={}, lambdas=1, **both)
    # The mean of all four bonds, since the hydrogens exchange their roles slowly.
    bonds = "(distance(1, 2) + distance(1, 3) + distance(4, 5) + distance(4, 6)) / 4"
    job["coordinates"] = {"r": "distance(1, 4)", "oh": bonds}
    dynamics = run(job, "pimd", pimd__steps=200_000, pimd__wall_width=0.02)
    del job["pimd"]
    sampled = run(job, pimc=both | {"chains": 4, "steps": 40_000})
    for name, precision in {
        "kinetic_energy": 0.03,
        "potential_energy": 1e-4,
        "mean_r": 0.01,
        "mean_oh": 1e-3,
    }.items():
        ours, theirs = sampled.results[name], dynamics.results[name]
        assert_within(
            ours._replace(error=np.hypot(ours.error, theirs.error)),
            theirs.value,
            precision=precision,
        )
    one, two = (own.data["pairs"]["H-H"] for own in (sampled, dynamics))
    seen = one["density"] > 0.05
    scores = (one["density"] - two["density"])[seen] / np.hypot(one["error"], two["error"])[seen]
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 2
    assert "report.html" in command("report", "run", "pimd")


def test_a_farmed_and_extended_run_equals_a_compiled_one():
    Path("well.py").write_text("def f(symbols, x):\n    return (x**2).sum() / 2, x\n")
    job = model("harmonic", 0.1, 8, chains=2, equilibration=10, steps=30)
    engine = {"name": "python", "function": "well.py:f"}
    run(job, engine=engine, pimc__steps=10)
    expected = run(job, "compiled").results["kinetic_energy"][:2]
    assert run(job, engine=engine).results["kinetic_energy"][:2] == pytest.approx(expected)


@pytest.mark.slow_for("primitive")
@pytest.mark.parametrize("estimator", ["virial", "primitive"])
def test_the_engine_corrects_a_wrong_guide(estimator):
    job = model("double-well", 1.0, 16, estimator=estimator, corrected_paths=2000)
    job["guide"] = {"name": "double-well", "minimum": 0.53}
    found = run(job)
    square = paths.density("double-well", 1.0, 16) @ paths.GRID**2
    assert_within(found.results["mean_square"], square, precision=0.015 * square)
    assert_within(found.results["kinetic_energy"], paths.kinetic_energy("double-well", 1.0, 16))
    on_the_guide = run(model("double-well", 1.0, 16) | {"engine": job["guide"]}, "guide").results
    assert abs(on_the_guide["mean_square"].value - square) > 5 * found.results["mean_square"].error
