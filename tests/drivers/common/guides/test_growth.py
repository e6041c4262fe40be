"""A guide that grows itself gives the engine's results, in each driver."""

from pathlib import Path

import numpy as np
import pytest
from support.jobs import assert_within, pimd_job, python_engine, run, write_job
from support.points import hooh_points
from support.programs import command, lines_in, start_run
from support.simulated import SlowWorkers, on_simulated_workers

import farm
from drivers.common.guides.growth import CHECK
from drivers.common.guides.interpolated import ImlsLearner
from drivers.common.guides.learned import least_certain
from farm.chemistry.points import Points
from farm.engines.learned.fitting import fit
from farm.runs.job_file import load_job

LEARNED = {"name": "learned", "training_points": 50, "terms": 150}
WATER = {"seed": 1, "system": {"geometry": "water.xyz"}, "engine": {"name": "qtip4pf"}}
WATER["coordinates"] = {"bond": "distance(1, 2)"}
TABLES = {
    "pimd": {
        "temperature": "300 K",
        "beads": 8,
        "timestep": "0.5 fs",
        "equilibration": 500,
        "steps": 12_000,
    },
    "mc": {"temperature": "900 K", "chains": 2, "equilibration": 100, "steps": 3000},
    "pimc": {"temperature": "600 K", "beads": 4, "chains": 2, "equilibration": 300, "steps": 3000},
    "qct": {"trajectories": 30, "timestep": "0.2 fs", "duration": "200 fs"},
}


@pytest.mark.parametrize("driver", TABLES)
def test_guided_and_unguided_runs_agree(driver):
    job = WATER | {driver: TABLES[driver]}
    more = {"mc__guide_steps": 6} if driver == "mc" else {}
    guided, plain = run(job, guide=LEARNED, **more), run(job, "plain", seed=2).results["mean_bond"]
    found = guided.results["mean_bond"]
    assert_within(
        found._replace(error=np.hypot(found.error, plain.error)), plain.value, precision=0.003
    )
    assert guided.results["guide_rms_energy"].value < 0.05
    assert not any("guide" in text for text in guided.warnings)
    assert Path("run/learned.h5").exists()


def test_a_guide_that_is_only_checked_says_that_it_is_poor():
    found = run(
        WATER | {"qct": TABLES["qct"]},
        guide={"name": "python", "function": "pes.py:morse"},
        qct__trajectories=2,
        qct__duration="10 fs",
    )
    assert any("These are the guide's results" in text for text in found.warnings)


def test_it_resumes_after_a_kill_with_the_same_bits_on_other_workers_and_seeds_later_runs():
    engine = python_engine("timed", seconds=0.02, ledger=str(Path("ledger").absolute()))
    tables = pimd_job(engine, lambdas=1, steps=400, correct_every=100) | {"guide": LEARNED}
    whole, job = run(tables, "whole", farm__workers=1), write_job(tables)
    count = len(lines_in("ledger"))
    with start_run(job, "local", 2) as killed:
        killed.until(lambda: len(lines_in("ledger")) > count + 12)
    assert run(job, "job-run", farm__workers=3).results == whole.results
    assert Path("job-run/learned.h5").read_bytes() == Path("whole/learned.h5").read_bytes()
    assert len(lines_in("ledger")) <= 2 * count + 2
    assert "fitting" in command("check", job)

    points = whole.results["training_points"].value
    for name, start in ("folder", "whole"), ("cache", "whole/cache"):
        grown = run(tables, name, guide__start=start, guide__training_points=20)
        assert grown.results["training_points"].value > points
        cost = grown.summary["farm"]
        assert cost["computed"] - cost["checks"] <= 20 + 4 * 4 + 1
    with pytest.raises(farm.InputError, match="not from this engine"):
        run(tables, "other", guide__start="whole", engine=python_engine(depth=0.2))


@pytest.mark.slow
def test_the_next_round_is_computed_with_this_one_and_no_point_twice():
    """With more workers than two rounds have points, they then take a single wait."""
    guide = LEARNED | {"training_points": 60, "tolerance": "1e-9 kcal/mol"}
    job = WATER | {"engine": {"name": "xtb"}, "guide": guide, "qct": TABLES["qct"]}
    workers = SlowWorkers(100, 1000.0)
    with on_simulated_workers(workers):
        found = run(job, farm__cache=False, farm__check_gradient=False, qct__duration="10 fs")
    assert found.results["training_points"].value == 60
    assert len(workers.starts) <= 60 + CHECK.evaluations + 1
    assert workers.starts[59] < 7000  # one round after another would take nine waits until then


def test_near_twins_are_not_both_chosen():
    deviations = np.array([[3, 0, 0, 0], [2.9, 0.1, 0, 0], [0, 0, 1, 0], [0, 0.2, 0, 0.0]])
    assert least_certain(deviations, 2) == [0, 2]


def test_trajectories_that_leave_the_guides_data_are_counted():
    system, points = hooh_points(40, width=0.04)
    fit(points, {"symbols": system.symbols, "state": system.state}, 300).save(Path("s.h5"))
    job = {
        "system": {"geometry": "hooh.xyz"},
        "engine": {"name": "hooh"},
        "guide": {"name": "learned", "file": "s.h5"},
    }
    qct = {
        "trajectories": 8,
        "timestep": "0.1 fs",
        "duration": "30 fs",
        "initial": "microcanonical",
        "sampling_steps": 300,
    }
    cold, hot = (run(job, str(own), qct=qct | {"energy": f"{own} kcal/mol"}) for own in (0.1, 40))
    assert cold.results["guide_extrapolated"].value == 0
    assert hot.results["guide_extrapolated"].value > 0.5
    assert any("at some time" in text for text in hot.warnings)

    # Trajectories run four at a time, and each is the same with other companions.
    job = {"system": job["system"], "engine": job["guide"], "qct": qct | {"energy": "3 kcal/mol"}}
    job["qct"] |= {"trajectory_every": 70}
    run(job, "longer", qct__trajectories=2, qct__duration="20 fs")
    assert run(job, "longer").results == run(job, "whole").results
    for name in ("1.xyz", "8.xyz"):
        assert (
            Path("longer/trajectories", name).read_text()
            == Path("whole/trajectories", name).read_text()
        )


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_like_atoms_are_told_apart_only_if_the_engine_does(is_symmetric):
    Path("uneven.py").write_text(
        "import pes\n\ndef f(symbols, x):\n    energy, gradient = pes.morse(symbols, x)\n"
        "    bond = x[1] - x[0]\n    gradient[:2] += [-0.01 * bond, 0.01 * bond]\n"
        "    return energy + 0.005 * bond @ bond, gradient\n"
    )
    engine = python_engine() if is_symmetric else {"name": "python", "function": "uneven.py:f"}
    job = WATER | {"engine": engine, "guide": LEARNED}
    found = run(job, qct=TABLES["qct"] | {"trajectories": 4, "duration": "20 fs"}).results
    assert ("guide_symmetry" not in found) == is_symmetric
    assert found["guide_rms_energy"].value < 0.02


@pytest.mark.slow
def test_an_imls_surface_grows_along_the_trajectories_until_they_keep_to_its_data():
    job = {"seed": 1, "system": {"geometry": "water.xyz"}, "engine": {"name": "qtip4pf"}}
    run(job, "small", imls={"points": 30, "max_energy": "12 kcal/mol", "test_points": 0})
    job["qct"] = {
        "trajectories": 40,
        "timestep": "0.25 fs",
        "duration": "100 fs",
        "initial": "microcanonical",
        "sampling_steps": 200,
        "energy": "25 kcal/mol",
        "stop_when": "distance(1, 2) > 1.16",
    }
    before = run(job, "before", guide={"name": "imls", "file": "small/surface.h5"})
    # The fewest points that are allowed, so that the trajectories are left something to add.
    guide = {"name": "imls", "start": "small/surface.h5", "training_points": 20}
    grown, exact = run(job, guide=guide, qct__refinements=3), run(job, "exact").results["rate"]
    assert before.results["guide_extrapolated"].value > 0.1
    assert grown.results["guide_extrapolated"].value == 0
    assert 2 <= len(grown.results["rate_by_refinement"].value) <= 4
    assert_within(grown.results["rate"], exact.value, 2)
    assert not any("guide" in text for text in grown.warnings)
    again = run(job, "again", engine={"name": "imls", "file": "run/surface.h5"})
    assert not any("far from its data" in text for text in again.warnings)
    with pytest.raises(farm.InputError, match="that grows"):
        run(job, "refused", qct__refinements=1)


def test_frames_that_blew_up_are_not_farmed_and_a_senseless_energy_is_not_the_minimum():
    small = {"points": 30, "max_energy": "12 kcal/mol", "test_points": 0}
    run(WATER, "small", imls=small)
    guide = {"name": "imls", "start": "small/surface.h5"}
    job = load_job(WATER | {"guide": guide, "qct": TABLES["qct"]})
    learner, saved = ImlsLearner(job, job.guide), job.guide.saved
    points = Points(saved.surface.samples.positions, saved.energies, saved.gradients)
    learner._parts.append(points)
    frames = points.positions[:12] * np.array([1e20, np.nan, 30, *[1.03] * 9])[:, None, None]
    chosen = learner.choose(None, frames, 8)
    assert len(chosen) == 8 and np.abs(chosen).max() < 2 * np.abs(points.positions).max()
    spoiled = Points.concatenated([points, points.where([0])._replace(energies=np.array([-4e7]))])
    assert np.array_equal(learner._fitter.usable(spoiled).energies, points.energies)


def test_a_round_that_the_engine_fails_whole_is_tried_again():
    Path("ailing.py").write_text(
        "import os, pes\ncalls = []\nhere = os.path.dirname(__file__)\n\ndef f(symbols, x):\n"
        "    calls.append(None)\n    if len(calls) == 22:\n"
        "        os.makedirs(here + '/broken', exist_ok=True)\n"
        "    assert os.path.exists(here + '/mended') or not os.path.exists(here + '/broken')\n"
        "    return pes.morse(symbols, x)\n"
    )
    job = pimd_job({"name": "python", "function": "ailing.py:f"}, lambdas=1, correct_every=5)
    job |= {"guide": {"name": "forcefield", "training_points": 30}}
    job |= {"farm": {"workers": 1, "retries": 0, "check_gradient": False}}
    with pytest.raises(farm.RunError, match="points failed in training 6 of 6"):
        run(job)
    Path("mended").touch()
    assert run(job).status == "finished"
