"""Stopped and finished runs of each release resume, extend and report. record.py made them."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.jobs import assert_same, run
from support.programs import command

import farm
from farm.cache import tools
from farm.runs.job_file import parse_override
from stored.record import JOBS, ON_MODELS

STOPPED = [f"{name}.stopped-{stop}" for name, (_, stops, _) in JOBS.items() for stop in stops]


@pytest.fixture(
    autouse=True, params=sorted(Path(__file__).parent.glob("release-*.xz")), ids=lambda p: p.name
)
def unpacked(request, here):
    shutil.unpack_archive(request.param, filter="data")


def computed(stored):
    """Without the gradient check, which a run gets if it was stopped before its first result."""
    return stored.summary["farm"]["computed"] - stored.summary["farm"].get("checks", 0)


@pytest.mark.parametrize("name", [*JOBS, *ON_MODELS])
def test_a_finished_run_is_reported_and_resumed_from_its_checkpoint_alone(name):
    stored = farm.load(name)
    arrays = set(stored.data)
    command("report", name)
    assert all(result in Path(name, "report.html").read_text() for result in stored.results)
    again = run(f"{name}.toml", name, farm__cache=False)
    assert computed(again) == 0 and arrays <= set(again.data)
    assert_same(again, stored.results)


@pytest.mark.parametrize("folder", STOPPED)
def test_a_stopped_run_ends_as_it_would_have_and_computes_only_the_rest(folder):
    name = folder.partition(".")[0]
    stopped, finished = farm.load(folder), farm.load(name)
    assert stopped.status == "stopped" and "not finished" in report_of(folder)
    resumed = run(f"{name}.toml", folder)
    assert computed(stopped) + computed(resumed) == computed(finished)
    assert_same(resumed, finished.results)
    for path in Path(name).glob("trajectories/*"):
        assert Path(folder, "trajectories", path.name).stat().st_size == path.stat().st_size


def report_of(folder):
    command("report", folder)
    return Path(folder, "report.html").read_text()


@pytest.mark.parametrize("name", [name for name, (*_, longer) in JOBS.items() if longer])
def test_an_extended_run_is_what_the_release_would_have_made_of_it(name):
    expected = json.loads(Path("extended.json").read_text())[name]
    key, value = parse_override(expected["set"])
    longer = run(f"{name}.toml", name, **{key: value})
    assert computed(longer) == expected["farm"]["computed"]
    assert_same(longer, {key: farm.Value(**own) for key, own in expected["results"].items()})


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
