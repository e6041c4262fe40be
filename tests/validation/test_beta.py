"""`beta` over many seeds and on real molecules, and the isotope paper's MP2 results."""

import shutil

import numpy as np
import pytest
from support import diatomic, figures
from support.jobs import assert_within, example, run

pytestmark = pytest.mark.validate


def test_two_thirds_of_runs_fall_within_one_error_bar_in_spite_of_the_stopping_rule():
    """The first round falls short of these precisions, so the rule decides every length."""
    precision = {"O": "0.016 permil", "H": "0.3 permil", "OD": "0.02 permil"}
    job = diatomic.beta_job(temperatures="1000 K", clumped={"OD": [1, 2]}, precision=precision)
    exact, seeds, runs, steps = diatomic.exact(1000), 80, [], []
    for seed in range(seeds):
        found = run(job, seed=seed)
        runs.append([np.ravel(found.results[name][:2]) for name in exact])
        steps.append([found.data["targets"][name]["steps"][0] for name in exact])
        shutil.rmtree("run")
    values, errors = np.array(runs).T
    deviations = (values - np.array([*exact.values()])[:, None]) / errors
    for name, own, lengths in zip(exact, deviations, np.transpose(steps), strict=True):
        print(f"\n{name}: {np.mean(abs(own) < 1):.0%} within one; mean {own.mean():.2f}", end="")
        print(f", spread {own.std():.2f}; {lengths.min()} to {lengths.max()} steps")
    figures.record_coverage("`beta`: ¹⁸O, D and their clumping in a Morse diatomic", deviations)
    assert np.mean(abs(deviations) < 1) == pytest.approx(
        0.683, abs=3 * np.sqrt(0.217 / deviations.size)
    )
    assert len(np.unique(steps, axis=0)) > seeds / 4
    assert np.all(np.abs(deviations.mean(axis=1)) < 3 / np.sqrt(seeds))


def test_a_shared_proton_has_no_bias():
    """Its Hessian is a poor guide. The comparison is with the paper's estimators."""
    results = example("pimd-hydroxide-water-surface", pimd__beads=16, pimd__steps=100_000).results
    for plain, quiet in (
        ("delta_a_virial", "delta_a_quiet_virial"),
        ("delta_a_virial_ti", "delta_a"),
    ):
        assert_within(results[plain], results[quiet].value, errors=3, precision=0.025)


def test_methane_clumps_as_published():
    found = example("beta-methane").results
    assert found["stopped_by"].value == "precision"
    # The published values are for a better surface than MP2/cc-pVDZ.
    assert found["clumped_CD"].value == pytest.approx([6.6, 3.9, 1.1], rel=0.05, abs=0.15)


def test_water():
    found = example("beta-water")
    assert found.results["stopped_by"].value == "precision" and not found.warnings
