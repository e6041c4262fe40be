"""A run begins by comparing the gradient with a finite difference of the energy."""

from pathlib import Path

import pytest
from support.jobs import pimd_job, run, write_job
from support.programs import command

import farm

CODE = """
import pes
from ase.calculators.emt import EMT

def scaled(symbols, x, factor):
    energy, gradient = pes.morse(symbols, x)
    return energy, factor * gradient

class Reversed(EMT):
    def calculate(self, *arguments, **keywords):
        super().calculate(*arguments, **keywords)
        self.results["forces"] *= -1
"""


@pytest.fixture(autouse=True)
def code(here):
    Path("user.py").write_text(CODE)


def scaled(factor):
    return {"name": "python", "function": "user.py:scaled", "options": {"factor": factor}}


def job(engine):
    return pimd_job(engine, steps=4, lambdas=1, harmonic_start=False)


@pytest.mark.parametrize(
    ("engine", "cause"),
    [
        (scaled(-1), "needs a minus sign"),
        (scaled(1.8897), "per angstrom"),
        (scaled(-51.42), "eV/angstrom.*sign is wrong too"),
        (scaled(0), "not the derivative"),
        ({"name": "ase", "calculator": "user.py:Reversed"}, "needs a minus sign"),
    ],
)
def test_a_gross_mismatch_is_refused_with_its_likely_cause(engine, cause):
    with pytest.raises(farm.InputError, match=cause):
        run(job(engine))
    assert farm.load("run").summary["farm"]["computed"] <= 7


def test_check_refuses_it_too():
    with pytest.raises(farm.InputError, match="minus sign"):
        command("check", write_job(job(scaled(-1))))


def test_a_guide_is_checked_too():
    with pytest.raises(farm.InputError, match="guide: its gradient"):
        run(job(scaled(1)), guide=scaled(-1), pimd__correct_every=1)


def test_a_small_mismatch_is_a_warning_that_lasts_and_is_paid_for_once():
    first, longer = run(job(scaled(1.03))), run(job(scaled(1.03)), pimd__steps=5)
    assert first.summary["farm"]["checks"] and not longer.summary["farm"]["checks"]
    assert any("slightly off" in text for text in longer.warnings)


def test_a_sound_gradient_costs_three_evaluations_which_the_cache_keeps():
    first, second = (run(job(scaled(1)), out, farm__cache="cache") for out in ("one", "two"))
    assert first.summary["farm"]["checks"] == 3 and second.summary["farm"]["computed"] == 0
    assert not any("gradient is slightly" in text for text in first.warnings)


def test_a_key_turns_it_off_and_a_run_without_gradients_needs_none():
    assert run(job(scaled(-1)), farm__check_gradient=False).summary["farm"]["checks"] == 0
    energies = {"system": {"geometry": "water.xyz"}, "engine": scaled(-1), "evaluate": {}}
    assert run(energies, "energies").summary["farm"]["computed"] == 1
