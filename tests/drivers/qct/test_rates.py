"""Whether a decay has one rate, and what a guide's error adds to the error bars."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.jobs import assert_within, run
from support.programs import command

from drivers.qct import rates


def lifetimes(rng, count, edges, hazards):
    """From a rate that is constant between these times. The last one ends the trajectories."""
    exposures = np.append(0, np.cumsum(np.diff(edges) * hazards))
    times = np.interp(rng.exponential(size=count), exposures, edges)
    return times, (times < edges[-1]) * 1.0


def verdicts(count, edges, hazards):
    rng = np.random.default_rng(0)
    samples = [lifetimes(rng, count, edges, hazards) for _ in range(100)]
    return np.mean([rates.has_one_rate(*one, rates.slow_part(*one, edges[-1])) for one in samples])


def test_a_decay_that_slows_twentyfold_has_no_rate_and_a_steady_one_has():
    assert verdicts(260, [0, 0.15, 0.5, 1, 2], [0.54, 0.185, 0.090, 0.028]) < 0.12
    assert verdicts(260, [0, 2], [0.1]) > 0.97
    assert verdicts(2000, [0, 0.03, 2], [15.0, 3.0]) > 0.97  # after a first burst


def test_a_mild_slowing_keeps_the_rate_of_its_slow_part_however_many_trajectories_show_it():
    """These are the rates of the `hooh` model at the IMLS paper's energy."""
    peroxide = [0, 0.1, 0.2, 0.5, 1, 2], [1.3, 0.76, 0.39, 0.22, 0.15]
    assert verdicts(500, *peroxide) > 0.9
    assert verdicts(5000, *peroxide) == 1
    assert verdicts(5000, [0, 0.15, 0.5, 1, 2], [0.54, 0.185, 0.090, 0.028]) < 0.05


def test_the_papers_job_gives_a_rate_and_says_what_it_is_the_mean_of():
    job = HOOH | {"qct": HOOH["qct"] | {"trajectories": 800, "duration": "2 ps"}}
    del job["qct"]["fit_from"]
    found = run(job, qct__sampling_steps=300)
    assert_within(found.results["rate"], 0.233, precision=0.02)
    assert "That is the mean from 0.1" in command("status", "run")

    Path("run/data.h5").rename("data.h5")  # as in a run's first minutes
    assert "The rate at which H2O2 reacts is 0.2" in command("status", "run")
    Path("data.h5").rename("run/data.h5")
    summary = json.loads(Path("run/summary.json").read_text())
    del summary["results"]["interval_ends"], summary["results"]["rate_by_interval"]
    Path("run/summary.json").write_text(json.dumps(summary))  # as an earlier release wrote it
    assert "The rate at which H2O2 reacts is 0.2" in command("status", "run")


def test_a_burst_after_which_nothing_reacts_has_no_rate():
    times = np.append(np.random.default_rng(0).normal(0.06, 0.005, 150), np.full(350, 2.0))
    reacted = (times < 2) * 1.0
    assert not rates.has_one_rate(times, reacted, rates.slow_part(times, reacted, 2.0))


HOOH = {
    "system": {"geometry": "hooh.xyz"},
    "engine": {"name": "hooh"},
    "qct": {
        "trajectories": 200,
        "initial": "microcanonical",
        "energy": "77.625 kcal/mol",
        "timestep": "0.2 fs",
        "duration": "0.3 ps",
        "fit_from": "0.03 ps",
        "stop_when": "distance(2, 3) > 3.2",
    },
}


@pytest.mark.slow
def test_a_poor_guide_is_refined_until_its_error_bar_covers_the_engines_rate():
    exact = run(HOOH, "exact", qct__trajectories=4000).results["rate"]
    found = run(HOOH | {"guide": {"name": "learned", "training_points": 42, "terms": 600}}).results
    assert found["refinements"].value > 0
    error = np.hypot(found["rate"].error, exact.error)
    assert found["rate"].value == pytest.approx(exact.value, abs=3 * error)
