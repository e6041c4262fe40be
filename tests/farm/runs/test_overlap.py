"""The stages of a guided job overlap, and its results do not depend on that."""

import contextlib
import itertools
from pathlib import Path

import numpy as np
import pytest
from support.jobs import model_job, python_engine, run
from support.simulated import SlowWorkers, on_simulated_workers

import farm
from farm.runs import recorder
from farm.runs.job_file import load_job
from farm.runs.runner import execute

HYDROGEN = {
    "seed": 1,
    "system": {"geometry": "hydrogen.xyz"},
    "engine": {"name": "xtb"},
    "guide": {"name": "learned", "training_points": 40},
    "beta": {"temperatures": "900 K", "substitute": {"H": "D"}, "precision": "2 permil"},
}


def test_idle_workers_take_the_next_stage_and_the_result_is_the_same():
    alone, many = SlowWorkers(1, 1000.0), SlowWorkers(32, 1000.0)
    with on_simulated_workers(alone):
        serial = run(HYDROGEN, "serial")
    with on_simulated_workers(many):
        found = run(HYDROGEN)
    assert found.results == serial.results
    assert found.summary["farm"]["computed"] == serial.summary["farm"]["computed"]
    assert found.summary["farm"]["checks"] == 5 + 12  # the first ones, and those of the audit
    assert np.sum(np.less(many.starts, 900)) > 5  # the first wave has more than the checks


def test_a_job_that_is_refused_after_such_a_wave_can_be_mended_in_place():
    Path("oxygen.xyz").write_text("2\n\nO 0 0 0\nO 0 0 1.21\n")
    job = HYDROGEN | {"system": {"geometry": "oxygen.xyz"}}
    job["beta"] = job["beta"] | {"substitute": {"O": "O18"}}
    with (
        on_simulated_workers(SlowWorkers(32, 1.0)),
        pytest.raises(farm.InputError, match="triplet"),
    ):
        run(job)
    with on_simulated_workers(SlowWorkers(32, 1.0)):
        assert run(job, system__multiplicity=3).status == "finished"


def test_progress_never_falls_and_the_time_left_covers_the_later_stages(monkeypatch):
    monkeypatch.setattr(recorder._Chore, "do_if_due", lambda chore: chore._action())
    job = model_job(python_engine("timed", seconds=0.02), [[0, 0, 0], [0, 0, 2.0]])
    job |= {"harmonic": {}, "farm": {"workers": 1}}
    seen = []
    found = execute(load_job(job), Path("run"), watch=seen.append)
    fractions = [summary["progress"]["fraction"] or 0 for summary in [*seen, found.summary]]
    assert all(a <= b for a, b in itertools.pairwise(fractions)) and fractions[-1] == 1
    first = next(summary for summary in seen if summary["progress"]["seconds_left"])
    assert first["progress"]["stage"] != "Hessian"
    assert first["progress"]["seconds_left"] > 0.02 * 2 * 12  # two Hessians are still to come


def test_a_resumed_run_goes_on_from_its_share(monkeypatch):
    monkeypatch.setattr(recorder._Chore, "do_if_due", lambda chore: chore._action())
    job = model_job(python_engine("timed", seconds=0.02), [[0, 0, 0], [0, 0, 2.0]])
    job |= {"harmonic": {}, "farm": {"workers": 1}}

    def stop_halfway(summary):
        if (summary["progress"]["fraction"] or 0) > 0.3:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        execute(load_job(job), Path("run"), watch=stop_halfway)
    stopped, seen = farm.load("run").summary["progress"]["fraction"], []
    execute(load_job(job), Path("run"), watch=seen.append)
    assert 0.3 < stopped < 1 and seen[0]["progress"]["fraction"] == pytest.approx(stopped)
