"""Programs that compiled loops call: guides, and the zeroth order under a surface."""

from pathlib import Path

import psutil
import pytest
from support.jobs import pimd_job, python_engine, run
from support.programs import lines_in

import farm
from farm.backends.machine import allowed_cores

GUIDE = """
import os
import pes, depths

calls = []

def f(symbols, x):
    calls.append(None)
    folder = os.path.dirname(__file__)
    if os.path.exists(folder + "/crash") and (len(calls) > 30 or os.listdir(folder + "/crash")):
        os.makedirs(folder + "/crash/for-good", exist_ok=True)
        raise KeyError("the guide's own fault")
    with open(folder + "/depth.txt") as file:
        return pes.morse(symbols, x, depths.SCALE * float(file.read()))
"""
PROGRAM = {"name": "python", "function": "guide.py:f"}
MC = {"temperature": "300 K", "steps": 10, "guide_steps": 10}


@pytest.fixture(autouse=True)
def files(here, monkeypatch):
    Path("guide.py").write_text(GUIDE)
    Path("depth.txt").write_text("0.09")
    Path("site-packages").mkdir()
    Path("site-packages/depths.py").write_text("__version__, SCALE = '1.0', 1")
    monkeypatch.setenv("PYTHONPATH", str(here / "site-packages"))


def guided():
    return pimd_job(lambdas=1, steps=20, correct_every=5, quiet_every=0) | {"guide": PROGRAM}


def on_surface(**tables):
    job = {"system": {"geometry": "water.xyz"}, "engine": python_engine(), "guide": PROGRAM}
    run(job, "grown", imls={"points": 17, "max_energy": "20 kcal/mol", "test_points": 0})
    engine = {"name": "imls", "file": "grown/surface.h5"}
    return {"system": job["system"], "engine": engine, **tables}


@pytest.mark.slow_for("code")
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("depth.txt", "0.08", r"depth\.txt, which the guide reads"),
        ("guide.py", GUIDE + "# edited", r"guide\.py, which the guide"),
        ("site-packages/depths.py", "__version__, SCALE = '2.00', 1", "version of the guide"),
    ],
    ids=["data", "code", "version"],
)
def test_a_run_does_not_resume_on_a_changed_guide(name, text, message):
    first, original = run(guided()), Path(name).read_text()
    Path(name).write_text(text)
    with pytest.raises(farm.InputError, match=message):
        run(guided(), pimd__steps=30)
    Path(name).write_text(original)
    assert run(guided()).results == first.results


def test_nor_on_a_changed_program_under_a_surface():
    job = on_surface(mc=MC)
    run(job)
    Path("depth.txt").write_text("0.090")
    with pytest.raises(farm.InputError, match=r"depth\.txt"):
        run(job, mc__steps=20)


@pytest.mark.slow_for("mc")
@pytest.mark.parametrize("driver", ["pimd", "mc"])
def test_a_guide_that_crashes_is_named_and_spoils_nothing(driver, here):
    job = guided()
    if driver == "mc":
        job = {key: job[key] for key in ("system", "engine", "guide")} | {"mc": MC}
    expected = run(job, "sound").results
    Path("crash").mkdir()
    with pytest.raises(farm.RunError, match=r"the guide failed.*own fault") as caught:
        run(job)
    assert "blew up" not in str(caught.value)
    assert "own fault" in farm.load("run").summary["message"]
    Path("crash").rename("mended")
    assert run(job).results == expected


def test_a_later_failure_under_a_surface_is_not_hidden():
    qct = {"trajectories": 2, "timestep": "0.2 fs", "duration": "5 fs"}
    job, water = on_surface(mc=MC | {"steps": 100}), farm.System.read("water.xyz")
    Path("crash").mkdir()
    with (
        farm.Farm(water, job["engine"]) as workers,
        pytest.raises(farm.RunError, match="own fault"),
    ):
        workers.evaluate([water.positions] * 40, may_fail=True)
    for name, table in (("mc", job.pop("mc")), ("qct", qct)):
        Path("crash/for-good").rmdir()
        with pytest.raises(farm.RunError, match=r"zeroth-order surface failed.*own fault"):
            run(job | {name: table}, name)


def test_a_surface_over_a_program_leaves_no_process():
    job, water = on_surface(evaluate={}), farm.System.read("water.xyz")
    before = set(psutil.Process().children())
    run(job)
    with farm.Farm(water, job["engine"], workers=1):
        assert len(set(psutil.Process().children()) - before) == 1
    assert set(psutil.Process().children()) <= before


def test_a_guide_gets_all_the_beads_at_once_on_the_free_cores(here):
    ledger, cores = here / "ledger", min(2, allowed_cores())
    alone = run(guided(), "alone", guide=python_engine(), farm__workers=1).results
    shared = run(guided(), guide=python_engine("timed", ledger=str(ledger)), farm__workers=2)
    assert shared.results == alone
    assert len({line.split()[1] for line in lines_in(ledger)}) == cores
    ledger.unlink()
    whole = python_engine("batched", ledger=str(ledger)) | {"batch": True}
    assert run(guided(), "whole", guide=whole).results == alone
    assert lines_in(ledger).count("4") == 20 + 2 * 4  # the steps, and the corrected paths twice
