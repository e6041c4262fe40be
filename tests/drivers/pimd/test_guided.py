"""With a wrong guide, the engine's exact finite-bead values come out."""

from pathlib import Path

import numpy as np
import pytest
from support import paths
from support.jobs import assert_within, model_job, pimd_job, run

import farm
from drivers.pimd.guided import contraction


def well(depth=0.8, **pimd):
    usual = {"temperature": 1.0, "timestep": 0.01, "beads": 8, "equilibration": 1000}
    usual |= {"steps": 200_000, "correct_every": 100, "final_masses": [2.0]}
    guide = {"name": "double-well", "depth": depth, "minimum": 0.5}
    return model_job(
        "double-well", guide=guide, coordinates={"square": "x(1) ** 2"}, pimd=usual | pimd
    )


@pytest.mark.slow_for("contract")
@pytest.mark.parametrize(
    "pimd",
    [{}, {"guided": "contract", "contracted_beads": 3, "steps": 60_000, "correct_every": 40}],
    ids=["reweight", "contract"],
)
def test_both_methods_remove_the_guides_error(pimd):
    found = run(well(**pimd)).results
    masses = [2 / (1 + (1 - at) * (np.sqrt(2) - 1)) ** 2 for at in (0.499, 0.501)]
    alone = run(
        {key: value for key, value in well().items() if key != "guide"},
        "alone",
        engine=well()["guide"],
        pimd={k: v for k, v in well()["pimd"].items() if k != "correct_every"},
    ).results
    for key, order in (("delta_a_virial", 2), ("delta_a", 4)):
        exact = (
            np.diff([paths.free_energy("double-well", m, 1.0, 8, order) for m in masses])[0] / 0.002
        )
        assert_within(found[key], exact, precision=abs(alone[key].value - exact) / 5)


def test_a_ring_that_is_not_contracted_samples_the_engine_and_needs_no_weights():
    found = run(well(guided="contract", contracted_beads=8, steps=400, equilibration=0)).results
    assert found["guide_mismatch"].value < 1e-9


def test_the_centroid_feels_the_engines_whole_force():
    """The guide is twice too stiff, and at this temperature the centroid is most of the spread."""
    job = well(guided="contract", beads=4, timestep=0.1, steps=50_000, correct_every=20)
    found = run(job | {"engine": {"name": "harmonic"}, "guide": {"name": "harmonic", "k": 2.0}})
    mass = 2 / (1 + (np.sqrt(2) - 1) / 2) ** 2
    exact = np.sum(1 / (1 + mass * (8 * np.sin(np.pi * np.arange(4) / 4)) ** 2))
    assert_within(found.results["mean_square"], exact, precision=0.07)


def test_contraction_keeps_the_slow_modes():
    wave = lambda count, k: np.cos(2 * np.pi * k * np.arange(count) / count + 0.3)  # noqa: E731
    assert contraction(16, 3) @ (2 + wave(16, 1) + wave(16, 5)) == pytest.approx(2 + wave(3, 1))


@pytest.mark.parametrize("guided", ["reweight", "contract"])
def test_an_extended_run_on_a_farmed_engine_equals_a_long_one(guided):
    Path("well.py").write_text("def f(_, x):\n    return (x**2).sum() / 2, x\n")
    job = well(guided=guided, steps=200, correct_every=20, equilibration=10, replicas=2)
    job |= {
        "engine": {"name": "python", "function": "well.py:f"},
        "guide": {"name": "harmonic", "k": 1.2},
    }
    run(job, pimd__steps=100)
    assert run(job).results == run(job, "long").results


def test_a_poor_guide_is_reported():
    job = well(steps=20_000) | {"guide": {"name": "harmonic", "k": 2.0}}
    assert any("guide is too poor" in warning for warning in run(job).warnings)


def test_a_force_field_fits_itself_to_the_beads():
    job = pimd_job({"name": "qtip4pf"}, beads=16, lambdas=1, equilibration=400, steps=20_000)
    full = run(job, "full").results["delta_a"]
    guided = run(job, guide={"name": "forcefield", "training_points": 60}, pimd__correct_every=1000)
    assert guided.summary["farm"]["computed"] == 60 + 20 * 16
    found = guided.results["delta_a"]
    assert_within(
        found._replace(error=np.hypot(found.error, full.error)), full.value, precision=0.06
    )


def test_keys_that_need_a_guide_are_refused_without_one():
    with pytest.raises(farm.InputError, match="needs a"):
        run(pimd_job(correct_every=5))


def failing_beyond(limit):
    Path("well.py").write_text(
        "import os\n\ndef f(_, x):\n"
        f"    assert abs(x).max() < {limit} or os.path.exists({str(Path('mended').absolute())!r})\n"
        "    return (x**2).sum() / 2, x\n"
    )
    return well(beads=2, timestep=0.2, steps=2000, correct_every=20) | {
        "engine": {"name": "python", "function": "well.py:f"},
        "guide": {"name": "harmonic", "k": 1.1},
        "farm": {"retries": 0},
    }


def test_a_path_on_which_the_engine_fails_is_left_out_and_reported():
    job = failing_beyond(2.0)
    found = run(job)
    assert found.status == "finished" and 0 < found.summary["farm"]["failed"] < 40
    assert any("left out of its correction" in text for text in found.warnings)
    again = run(job)
    assert (again.results, again.summary["farm"]["requests"]) == (found.results, 0)


def test_many_failed_paths_stop_the_run_and_are_tried_again():
    job = failing_beyond(0.6)
    with pytest.raises(farm.RunError, match=r"failed on \d+ of \d+ paths"):
        run(job)
    Path("mended").touch()
    assert run(job).results == run(job, "sound").results
