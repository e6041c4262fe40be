"""An engine whose gradient is wrong away from the start, or whose energy is noisy or jumps."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import diatomic
from support.jobs import assert_within, run

import farm
from drivers.common.guides.audit import Audit
from drivers.common.guides.verdicts import Verdicts
from farm.basics.advice import topic_of
from farm.scheduling.requests import Results
from farm.scheduling.surfaces import Surface

CODE = """
import hashlib
import numpy as np
import pes

def flawed(symbols, x, square=0, scale=1, noise=0, forces_noise=0, jumps=0, step=99):
    energy, gradient = pes.morse(symbols, x, 0.2)
    r = np.linalg.norm(x[1] - x[0])
    gradient = scale * gradient + square * (r - 2) ** 2 * (x - x[::-1]) / r
    rng = np.random.default_rng(list(hashlib.sha256(x.tobytes()).digest()))
    energy += noise * rng.normal() + 0.02 * (rng.random() < jumps or r > step)
    return energy, gradient + forces_noise * rng.normal(size=x.shape)
"""
LEARNED = {"name": "learned", "training_points": 100}


def job(guide=LEARNED, **flaw):
    Path("flawed.py").write_text(CODE)
    tables = diatomic.beta_job(0.19, substitute={"H": "D"}, precision="2 permil")
    tables["engine"] = {"name": "python", "function": "flawed.py:flawed", "options": flaw}
    return tables | {"guide": guide or tables["guide"]}


def topics(found):
    return [topic_of(warning) for warning in found.warnings]


@pytest.mark.parametrize(
    ("guide", "flaw", "message"),
    [
        (LEARNED, {"square": 0.05}, "not the derivative"),
        (LEARNED, {"scale": 1.004}, r"it is 1\.0040 times that"),
        pytest.param(None, {"scale": 1.004}, r"1\.0040 times", marks=pytest.mark.validate),
    ],
    ids=["away from the start", "scaled", "with a guide from a file"],
)
def test_a_gradient_that_is_slightly_wrong_ends_the_run(guide, flaw, message):
    with pytest.raises(farm.RunError, match=message):
        run(job(guide, **flaw))
    assert farm.load("run").summary["farm"]["computed"] < 250


@pytest.mark.parametrize(
    "flaw", [{"jumps": 0.01}, {"step": 2.25}], ids=["at random", "in a region"]
)
def test_jumps_are_named_and_not_averaged_away(flaw):
    """The guide takes all its points, so that some of them meet a jump."""
    found = run(job(LEARNED | {"training_points": 400, "tolerance": "1e-9 kcal/mol"}, **flaw))
    assert "jumps by 0.02 hartree" in found.warnings[0]
    assert not any("guide's error" in warning for warning in found.warnings)
    assert found.summary["farm"]["computed"] < 1000


def test_a_collision_between_two_geometries_is_no_jump():
    """The bond that is missed by most points the other way, so the way to it passes through 0."""

    class Repelling(Surface):
        def answer(self, request, orbitals=None):
            r = np.abs(np.diff(request.positions[..., 2])).ravel()
            return Results(1 / (r + 1e-3) ** 2, 0 * request.positions)

    x = np.multiply.outer([-2.8, *np.linspace(3, 3.02, 9)], [[0, 0, 0], [0, 0, 1.0]])
    engine = Repelling()
    audit = Audit(SimpleNamespace(levels=[engine], gradient_error=0.0), engine - engine, 1e-3)
    assert audit.jump(engine.points(x)) == 0


def test_an_audit_that_is_asked_for_again_is_paid_for_once():
    settings = SimpleNamespace(
        guide=True,
        farm=SimpleNamespace(check_gradient=True),
        engine=SimpleNamespace(is_compiled=False),
    )
    resumed = SimpleNamespace(check=lambda name, test: (0.0, 0.0, 12))
    verdicts = Verdicts(settings, 1e-3, None)
    for _ in range(3):
        verdicts.audit(resumed, 1e-3, None)
        assert not verdicts.finds_a_jump(resumed, "a path", None)
    assert verdicts.cost == 24


def test_noise_is_named():
    found = run(job(noise=1e-4), beta__max_evaluations=400)
    assert topics(found)[0] == "noisy-engine" and "energy-jumps" not in topics(found)


@pytest.mark.parametrize(
    "flaw",
    [{}, pytest.param({"noise": 2e-7, "forces_noise": 5e-5}, marks=pytest.mark.validate)],
    ids=["exact", "loosely converged"],
)
def test_a_sound_engine_passes_at_little_cost(flaw):
    found = run(job(**flaw))
    assert not {"noisy-engine", "energy-jumps"} & {*topics(found)} and (flaw or not found.warnings)
    assert found.summary["farm"]["checks"] <= (60 if flaw else 20)
    assert_within(found.results["ln_beta_H"], np.array([diatomic.exact(500)["ln_beta_H"]]))
