"""About two thirds of guided runs lie within one error bar of the engine's own answer."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import diatomic, figures
from support.jobs import run

from farm.engines.learned.surface import LearnedSurface
from farm.kernels.potential import predict

pytestmark = pytest.mark.validate


def scores(job, seeds, exact):
    """For each result, how many error bars each seed's run is off by."""
    rows = []
    for seed in range(seeds):
        results = run(job, seed=seed).results
        rows.append([np.ravel(results[name][:2]) for name in exact])
        print(seed, *rows[-1], results.get("refinements", ""), flush=True)
        shutil.rmtree("run")
    values, errors = np.array(rows, dtype=float).T
    truths, their_errors = np.transpose([*exact.values()])[..., None]
    found = (values - truths) / np.hypot(errors, their_errors)
    for name, row, of_seeds in zip(exact, found, values, strict=True):
        print(
            f"{name}: {np.mean(abs(row) < 1):.0%} within one, chi-squared {row @ row:.1f}; ", end=""
        )
        print(f"mean {of_seeds.mean():.6g} +- {of_seeds.std() / seeds**0.5:.2g}, {exact[name]}")
    return found


def assert_covered(row, found):
    figures.record_coverage(row, found)
    assert np.mean(abs(found) < 1) == pytest.approx(0.683, abs=3 * np.sqrt(0.217 / found.shape[1]))
    assert np.all(np.abs(found.mean(axis=1)) < 3 / np.sqrt(found.shape[1]))


def test_rates_of_trajectories_on_a_small_guide():
    table = {"trajectories": 300, "initial": "microcanonical", "energy": "77.625 kcal/mol"}
    table |= {"timestep": "0.2 fs", "duration": "0.3 ps", "fit_from": "0.03 ps"}
    job = {"system": {"geometry": "hooh.xyz"}, "engine": {"name": "hooh"}}
    job["qct"] = table | {"stop_when": "distance(2, 3) > 3.2"}
    exact = run(job, "exact", qct__trajectories=10_000).results["rate"]
    guided = job | {"guide": {"name": "learned", "training_points": 100, "terms": 500}}
    row = "`qct`: the rate of HOOH, on a guide from 100 points"
    assert_covered(row, scores(guided, 20, {"rate": exact[:2]}))


def test_path_integral_monte_carlo_on_a_small_guide():
    job = {"system": {"geometry": "water.xyz"}, "engine": {"name": "qtip4pf"}}
    job["coordinates"] = {"bond": "distance(1, 2)"}
    job["pimc"] = {"temperature": "300 K", "beads": 16, "chains": 2, "steps": 5000}
    exact = run(job, "exact", pimc__steps=400_000).results
    guided = job | {"guide": {"name": "learned", "training_points": 20, "terms": 100}}
    names = "kinetic_energy", "potential_energy", "mean_bond"
    row = "`pimc`: three averages of water, on a guide from 20 points"
    assert_covered(row, scores(guided, 20, {name: exact[name][:2] for name in names}))


def test_deuterium_in_hydrogen():
    """On a fit to xTB, against the rovibrational levels of that curve, with ortho and para."""
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.76\n")
    job = {
        "system": {"geometry": "h2.xyz"},
        "engine": {"name": "xtb"},
        "guide": {"name": "learned"},
    }
    job["beta"] = {"temperatures": "273.15 K", "substitute": {"H": "D"}, "precision": "3 permil"}
    run(job, "grown")
    del job["guide"]
    r = np.linspace(0.65, 2.9, 110)
    potential = LearnedSurface.load(Path("grown/learned.h5")).potential()
    curve = r, predict(potential, np.multiply.outer(r, [[0, 0, 0], [0, 0, 1]]))[0]
    heavy = diatomic.ln_partition("H", "D", 273.15, curve=curve)
    exact = 1000 * (heavy - diatomic.ln_partition("H", "H", 273.15, (0.5, 1.5), curve))
    job["engine"] = {"name": "learned", "file": "grown/learned.h5"}
    row = "`beta`: D in H₂ at 273.15 K, to 3 permil"
    assert_covered(row, scores(job, 64, {"ln_beta_H": (exact, 0)}))
