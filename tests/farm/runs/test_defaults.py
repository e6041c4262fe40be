"""A run goes on with the defaults that it began with."""

import pytest
from support.jobs import pimd_job, run

import farm
from drivers.pimd import Pimd

JOB = pimd_job({"name": "qtip4pf"}, lambdas=1, steps=1200)


def test_a_better_default_changes_new_runs_alone(monkeypatch):
    monkeypatch.setattr(Pimd, "defaults", lambda job: {"quiet_every": 4})
    run(JOB, pimd__steps=600)
    whole = run(JOB, "whole").results
    monkeypatch.setattr(Pimd, "defaults", lambda job: {"quiet_every": 2})
    assert run(JOB).results == whole
    assert run(JOB, "new").results["delta_a_quiet"] != whole["delta_a_quiet"]


def test_a_key_that_was_given_cannot_be_left_out_unnoticed():
    run(JOB, pimd__steps=10, pimd__quiet_every=4)
    with pytest.raises(farm.InputError, match=r"quiet_every \(from 4 to 64\)"):
        run(JOB)


def test_a_default_may_be_spelled_out_later():
    first = run(JOB, pimd__steps=10)
    assert run(JOB, pimd__steps=10, pimd__quiet_every=64).results == first.results


def test_a_programs_option_that_was_switched_off_cannot_come_back_unnoticed():
    engine = {"name": "pyscf", "method": "B2PLYP", "basis": "sto-3g"}
    job = {"system": {"geometry": "water.xyz", "multiplicity": 1}, "engine": engine, "evaluate": {}}
    run(job, engine__frozen_core=False)
    with pytest.raises(farm.InputError, match=r"engine\.frozen_core"):
        run(job)
