"""A gradient from farmed energies, where a program has no other."""

import pytest
from support.engines import ab_initio, diatomic, single_point
from support.jobs import run, write_job
from support.programs import command

FITTED = ab_initio("pyscf", "RI-MP2", "cc-pVDZ")


def test_displaced_energies_are_farmed_cached_and_counted_beforehand(here):
    (here / "hf.xyz").write_text("2\n\nH 0 0 0\nF 0 0 1.0\n")
    job = {"system": {"geometry": "hf.xyz"}, "engine": FITTED, "evaluate": {"gradients": True}}
    assert "13 farmed energies" in command("check", write_job(job))
    found = run(job, farm__cache="cache", farm__workers=2)
    assert found.summary["farm"]["computed"] == 13 + 1  # and the triplet is tried
    assert run(job, "again", farm__cache="cache").summary["farm"]["computed"] == 0
    analytic = single_point(diatomic("HF", 1.0), FITTED | {"name": "psi4"}, gradient=True)
    assert found.data["gradients"][0] == pytest.approx(analytic.gradient, abs=3e-5)
