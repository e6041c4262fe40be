"""A ladder whose lower level is deliberately wrong must still give the engine's results."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import diatomic, figures
from support.jobs import assert_within, python_engine, run, write_job
from support.programs import command

import drivers
import farm
from drivers.common.guides import ladder, learned
from drivers.common.guides.ladder import moved_by
from drivers.common.rings.correction import Correction
from farm.engines.learned.surface import LearnedSurface

EXACT = diatomic.exact(500)["ln_beta_H"]


def hydrogen_job(seed=1):
    return diatomic.ladder_job(seed, substitute={"H": "D"}, precision="3 permil")


def lessened(core, points):
    return moved_by(core, points._replace(energies=0.9 * points.energies))


@pytest.fixture
def poor_fits(monkeypatch):
    """The fit to each difference has only 90% of it, so that the rest must come from the paths."""
    monkeypatch.setattr(ladder, "moved_by", lessened)


def test_beta_is_the_engines_from_its_energies_alone(poor_fits):
    job = hydrogen_job()
    Path("own.py").write_text(
        f"import pes\ndef f(symbols, x):\n    return pes.morse(symbols, x, {diatomic.DEPTH})[0]\n"
    )
    job["engine"] = {"name": "python", "function": "own.py:f"}
    found = run(job, beta__max_evaluations=1200)
    assert_within(found.results["ln_beta_H"], EXACT, precision=3.5)
    assert found.data["targets"]["ln_beta_H"]["corrections"]["engine"] < -3
    lower, top = found.results["ln_beta_H_by_level"].value
    assert lower[0] - top[0] > 25 and top == found.results["ln_beta_H"].value
    assert found.results["evaluations_by_level"].value[1] <= 1200
    again = run(job, beta__max_evaluations=1200)
    assert (again.results, again.summary["farm"]["computed"]) == (found.results, 0)


def test_the_plan_allows_for_a_difference_that_keeps_growing():
    settings = SimpleNamespace(
        ladder=[None, None], guide=None, system=SimpleNamespace(symbols="OHH")
    )
    levels = ladder.Ladder(settings, 1e-3)
    assert [stage.evaluations for stage in levels.stages(400)] == [180, 120]
    assert [stage.evaluations for stage in levels.stages(100)] == [90, 90]
    levels.allowed = 50
    assert [stage.evaluations for stage in levels.stages(400)] == [180, 50]


@pytest.mark.validate
@pytest.mark.parametrize("is_narrow", [False, True])
def test_the_error_bars_hold_over_many_seeds(is_narrow, poor_fits, monkeypatch):
    """Energies that disagree with their gradients bring the guide's wall in to the beads."""
    if is_narrow:
        monkeypatch.setattr(learned, "moved_by", lessened)
    found = [run(hydrogen_job(seed), f"run{seed}").results["ln_beta_H"] for seed in range(24)]
    scores = np.array([(result.value[0] - EXACT) / result.error[0] for result in found])
    row = "a ladder whose fit lacks a tenth of the difference"
    row = "the same, on a guide that is too narrow" if is_narrow else row
    figures.record_coverage(f"`beta`: {row}", scores)
    assert abs(scores.mean()) < 3 / np.sqrt(24) and 10 < scores @ scores < 45


@pytest.mark.slow
def test_a_guide_whose_wall_the_rings_would_reach_is_widened(poor_fits, monkeypatch):
    monkeypatch.setattr(learned, "moved_by", lessened)
    found = run(hydrogen_job(), beta__precision="10 permil", beta__max_evaluations=600)
    surface = LearnedSurface.load(Path("run/learned.h5"))
    bonds = np.linalg.norm(np.diff(surface.points.positions, axis=1), axis=2)
    assert bonds.min() < 1.65  # three standard deviations. Its usual rounds reach 1.75
    assert found.warnings == []


def test_a_level_that_fails_on_all_of_its_few_paths_stops_the_run():
    class Sixteen(Correction):
        def _paths_so_far(self):
            return 16

    paths = Sixteen(1, 1)
    paths.state = np.zeros((16, 1, 2, 1))
    paths.state[4::8] = np.nan
    paths.check_failures()
    paths.new_walkers(SimpleNamespace(strides=[8]))
    with pytest.raises(farm.EvaluationError, match="2 of 2 paths"):
        paths.check_failures()


def water_job(**tables):
    return {
        "seed": 1,
        "system": {"geometry": "water.xyz"},
        "engine": python_engine(),
        "ladder": [python_engine("stretched", depth=0.115)],
    } | tables


def test_harmonic_values_climb_the_ladder():
    harmonic = {"temperatures": ["300 K", "600 K"], "substitute": {"H": "D"}}
    job = water_job(harmonic=harmonic)
    found = run(job)
    lower = run({**job, "engine": job["ladder"][0], "ladder": []}, "lower")
    alone = run({**job, "ladder": []}, "alone")
    for name in "frequencies", "ln_beta_H":
        expected = [lower.results[name].value, alone.results[name].value]
        assert np.allclose(found.results[f"{name}_by_level"].value, expected, rtol=3e-4)
    alpha = drivers.fractionation(lower, alone, mixed_levels=True).results["1000_ln_alpha"].value
    assert alpha == pytest.approx(np.subtract(*expected))
    shown = command("check", write_job(job))
    assert re.search(r"ladder\[1\] +about .* gradients.*\n +engine +about .* energies", shown)


USUAL = {"temperature": "600 K"}
DRIVERS = {
    "pimd": (
        USUAL | {"beads": 8, "timestep": "0.4 fs", "steps": 20_000, "substitute": {"H": "D"}},
        "delta_a",
    ),
    "pimc": (USUAL | {"beads": 8, "steps": 20_000}, "mean_r"),
    "mc": (USUAL | {"steps": 400, "chains": 4}, "mean_r"),
}


@pytest.mark.slow
@pytest.mark.parametrize("driver", DRIVERS)
def test_other_drivers_give_what_they_give_on_the_engine_alone(driver, poor_fits):
    table, name = DRIVERS[driver]
    job = hydrogen_job() | {driver: table, "coordinates": {"r": "distance(1, 2)"}}
    del job["beta"]
    found = run(job).results[name]
    plain = {key: value for key, value in job.items() if key not in ("ladder", "guide")}
    steps = {f"{driver}__steps": 50_000}
    expected = run(plain, "plain", engine=diatomic.surface(), **steps).results[name]
    assert abs(found.value - expected.value) < 4 * np.hypot(found.error, expected.error)
    assert found.error < 0.005 * abs(found.value)


@pytest.mark.slow
def test_trajectories_follow_the_engine_and_not_the_lower_level():
    qct = {"trajectories": 30, "timestep": "0.2 fs", "duration": "100 fs"}
    job = hydrogen_job() | {"qct": qct, "coordinates": {"r": "distance(1, 2)"}}
    del job["beta"]
    found = run(job).results["mean_r"]
    plain = {key: value for key, value in job.items() if key not in ("ladder", "guide")}
    expected = run(plain, "plain", engine=diatomic.surface()).results["mean_r"]
    assert found.value == pytest.approx(expected.value, rel=0.003)  # the lower level's is 3% longer


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"guide": {"name": "qtip4pf"}}, "a guide that grows"),
        ({"engine": {"name": "qtip4pf"}}, "costs too little"),
        ({"ladder": [{"name": "pyscf", "method": "df-mp2/sto-3g"}]}, "no analytic gradient"),
        ({"ladder": [{"name": "xbt"}]}, r"ladder\[1\].name"),
    ],
)
def test_bad_ladders_are_refused(change, message):
    beta = {"temperatures": "500 K", "substitute": {"H": "D"}}
    with pytest.raises(farm.InputError, match=message):
        run(water_job(beta=beta, guide={"name": "learned"}) | change)
