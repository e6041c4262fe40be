"""Stopped and finished runs of each release resume, extend and report. record.py made them."""

import json
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support.jobs import assert_same, assert_within, run
from support.programs import command

import farm
from farm.cache import tools
from farm.runs.job_file import parse_override
from stored.record import RELEASES

JOBS = {name: job for jobs, _ in RELEASES.values() for name, job in jobs.items()}
ON_MODELS = [name for _, on_models in RELEASES.values() for name in on_models]
STOPPED = [f"{name}.stopped-{stop}" for name, (_, stops, _) in JOBS.items() for stop in stops]
# A learned surface now rounds otherwise, so these runs fit another guide, and follow other paths.
FITTED_AGAIN = "pimd-learned.stopped-17", "mc-learned.stopped-60"
# This run was stopped two steps into the search that starts at its guide's minimum.
BEGUN_AGAIN = {"beta.stopped-90": 2}


@pytest.fixture(autouse=True)
def unpacked(request, here):
    (folder,) = request.node.callspec.params.values()
    for archive, (jobs, on_models) in RELEASES.items():
        if folder.partition(".")[0] in {*jobs, *on_models}:
            shutil.unpack_archive(Path(__file__).with_name(archive), filter="data")


def computed(stored):
    """Without the gradient check, which a run gets if it was stopped before its first result."""
    return stored.summary["farm"]["computed"] - stored.summary["farm"].get("checks", 0)


def assert_as_before(found, results):
    """But for what CHANGELOG.md lists, such as a guided run's error bars, which may have grown."""
    now = found.results
    if "delta_a_virial_ti" in now:
        now = now | {"delta_a": now["delta_a_virial_ti"]}
        results = {key: one for key, one in results.items() if not key.startswith("delta_a_by_")}
    if "guide" not in found.summary["job"]:
        assert_same(SimpleNamespace(results=now), results)
        return
    for name, result in results.items():
        if isinstance(result.value, str):
            assert now[name] == result
        elif "stopped_by" in results and result.error is not None:  # it is extrapolated otherwise
            change = np.array(now[name].value, dtype=float) - np.array(result.value, dtype=float)
            assert not np.any(np.abs(change) > 0.1 * np.array(result.error, dtype=float)), name
        elif name != "unguided_evaluations":
            values = SimpleNamespace(results={name: now[name]._replace(error=None)})
            assert_same(values, {name: result._replace(error=None)})
        if result.error is not None:
            ours, before = np.array([now[name].error, result.error], dtype=float)
            most = np.inf if "refinements" in now else 2.5  # qct's had none of the guide's error
            assert not np.any((ours < 0.95 * before - 1e-9) | (ours / most > before + 1e-9)), name


def grows_otherwise(name):
    """An IMLS surface now takes remote points too."""
    return name.startswith("imls")


@pytest.mark.slow_for(
    "imls-program",
    "pimd-fitted",
    "pimc",
    "pimd-program",
    "pimd-compiled",
    "pimd-chains",
    "mc-fitted",
    "qct-microcanonical",
    "evaluate",
)
@pytest.mark.parametrize("name", [*JOBS, *ON_MODELS])
def test_a_finished_run_is_reported_and_resumed_from_its_checkpoint_alone(name):
    stored = farm.load(name)
    arrays = set(stored.data)
    command("report", name)
    assert all(result in Path(name, "report.html").read_text() for result in stored.results)
    again = run(f"{name}.toml", name, farm__cache=False)
    assert computed(again) == 0 and arrays <= set(again.data)
    assert_as_before(again, stored.results)


@pytest.mark.slow_for(
    "pimd-chains.stopped-59",
    "pimd-program.stopped-1",
    "mc-fitted.stopped-10",
    "mc-fitted.stopped-40",
    "mc.stopped-8",
    "pimd-contracted.stopped-7",
    "qct-microcanonical.stopped-170",
    "imls-program.stopped-30",
    "imls.stopped-42",
    "mc-fitted.stopped-110",
    "pimd-fitted.stopped-47",
    "qct-microcanonical.stopped-65",
)
@pytest.mark.parametrize("folder", STOPPED)
def test_a_stopped_run_goes_on_and_computes_only_the_rest(folder):
    name = folder.partition(".")[0]
    stopped, finished = farm.load(folder), farm.load(name)
    assert stopped.status == "stopped" and "not finished" in report_of(folder)
    resumed = run(f"{name}.toml", folder)
    assert computed(stopped) + computed(resumed) == computed(finished) + BEGUN_AGAIN.get(folder, 0)
    if grows_otherwise(name):
        assert resumed.results["points"] == finished.results["points"]
        assert resumed.results["rms_energy"].value < 3 * finished.results["rms_energy"].value
    elif folder in FITTED_AGAIN:
        assert resumed.results.keys() >= finished.results.keys()
        answer = "mean_r" if name.startswith("mc") else "delta_a_virial"
        assert_within(resumed.results[answer], finished.results[answer].value, errors=3)
    else:
        assert_as_before(resumed, finished.results)
    for path in Path(name).glob("trajectories/*"):
        assert Path(folder, "trajectories", path.name).stat().st_size == path.stat().st_size


def report_of(folder):
    command("report", folder)
    return Path(folder, "report.html").read_text()


@pytest.mark.slow_for("imls-program")
@pytest.mark.parametrize("name", [name for name, (*_, longer) in JOBS.items() if longer])
def test_an_extended_run_computes_only_what_is_new(name):
    expected = json.loads(Path("extended.json").read_text())[name]
    key, value = parse_override(expected["set"])
    longer = run(f"{name}.toml", name, **{key: value})
    assert computed(longer) == expected["farm"]["computed"]
    results = {key: farm.Value(**fields) for key, fields in expected["results"].items()}
    assert_as_before(longer, {"points": results["points"]} if grows_otherwise(name) else results)


@pytest.mark.parametrize("name", ON_MODELS)
def test_a_fitted_model_gives_the_same_energies_and_gradients(name):
    found, stored = run(f"{name}.toml"), farm.load(name)
    assert_same(found, stored.results)
    assert found.data["gradients"] == pytest.approx(stored.data["gradients"], abs=1e-8)


@pytest.mark.parametrize("name", ["pimd-fitted", "mc-fitted"])
def test_a_cache_answers_for_every_geometry_in_it(name):
    records = [record for _, record in tools.contents(Path(name, "cache"))]
    positions = [np.frombuffer(record.positions).reshape(3, 3) for record in records]
    engine = tomllib.loads(Path(f"{name}.toml").read_text())["engine"]
    with farm.Farm(farm.System.read("water.xyz"), engine, cache=f"{name}/cache") as workers:
        energies = workers.evaluate(positions, gradients=False).energies
    assert workers.cost["computed"] == 0 and list(energies) == [own.energy for own in records]
