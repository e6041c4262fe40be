import json
from pathlib import Path

import h5py
import pytest
from support.jobs import model_job, pimd_job, python_engine, run, write_job
from support.programs import command, lines_in, start_run

import farm
from farm.cache import tools


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "engine", [python_engine(), {"name": "qtip4pf"}], ids=["farmed", "compiled"]
)
def test_an_extended_run_equals_one_that_was_long_from_the_start(engine):
    job = pimd_job(engine, trajectory_every=7)
    run(job)
    extended, long = run(job, pimd__steps=50), run(job, "long", pimd__steps=50)
    assert extended.results == long.results
    assert extended.summary["farm"]["computed"] == 12 * 20
    assert extended.summary["totals"]["computed"] == long.summary["farm"]["computed"]
    assert sorted(contents("run/trajectories").values()) == sorted(
        contents("long/trajectories").values()
    )


@pytest.mark.parametrize(
    "change",
    [
        {"pimd__temperature": "301 K"},
        {"pimd__steps": 3},
        {"seed": 2},
        {"engine__options__depth": 0.2},
        {"system__isotopes": {"O": "O18"}},
    ],
)
def test_a_change_of_physics_is_refused_by_name_and_loses_nothing(change):
    run(pimd_job(steps=4))
    before = contents("run")
    with pytest.raises(farm.InputError, match=next(iter(change)).replace("__", ".")):
        run(pimd_job(steps=4), **change)
    assert contents("run") == before


def test_a_slight_change_of_a_models_mass_is_refused():
    job = model_job("harmonic", harmonic={})
    first = run(job, system__masses=[1e-4])
    with pytest.raises(farm.InputError, match=r"system\.masses"):
        run(job, system__masses=[2e-4])
    record = json.loads(Path("run/run.json").read_text())
    del record["physics"]["system.masses (beyond three decimals)"]  # as in an older run folder
    del record["unrecorded"], record["defaults"]
    Path("run/run.json").write_text(json.dumps(record | {"format": 1}))
    assert run(job, system__masses=[1e-4]).results == first.results


def test_an_edited_function_is_a_change_of_physics():
    run(pimd_job(steps=2))
    Path("pes.py").write_text(Path("pes.py").read_text().replace("depth=0.1", "depth=0.2"))
    with pytest.raises(farm.InputError, match=r"pes\.py, which the engine reads"):
        run(pimd_job(steps=2))


def test_a_damaged_checkpoint_is_replayed_from_the_cache():
    first = run(pimd_job())
    Path("run/checkpoint.zip").write_bytes(b"PK")
    again = run(pimd_job())
    assert (again.results, again.summary["farm"]["computed"]) == (first.results, 0)
    (kept,) = Path("run").glob("checkpoint-set-aside-*")
    assert kept.read_bytes() == b"PK" and kept.name in again.warnings[-1]


def test_a_checkpoint_that_cannot_be_read_stops_the_run_and_is_left_alone():
    first, path = run(pimd_job()), Path("run/checkpoint.zip")
    path.rename("good.zip")
    path.symlink_to("/proc/self/mem")  # it opens, and then gives an input/output error
    with pytest.raises(farm.RunError, match=r"cannot read .*checkpoint\.zip"):
        run(pimd_job())
    assert path.is_symlink() and not list(Path("run").glob("*set-aside*"))
    Path("good.zip").replace(path)
    again = run(pimd_job())
    assert (again.results, again.summary["farm"]["requests"]) == (first.results, 0)


def test_data_can_be_loaded_while_h5py_has_the_file_open():
    run(pimd_job(steps=4))
    for mode in ("r", "r+"):
        with h5py.File("run/data.h5", mode) as file:
            assert list(farm.load("run").data["beads"]) == list(file["beads"]) == [4]


def test_the_time_limit_stops_a_run_even_without_a_cache():
    job = pimd_job(python_engine("timed", seconds=0.01)) | {"farm": {"cache": False, "workers": 2}}
    with pytest.raises(farm.Stopped):
        run(job, farm__time_limit="1 s")
    assert run(job).results == run(pimd_job(), "plain").results


def test_a_live_run_shows_its_status_and_keeps_its_folder():
    engine = python_engine("timed", seconds=0.01)
    job = write_job(pimd_job(engine, steps=10**6))
    with start_run(job, "local", 2) as started:
        started.until(lambda: "delta_a =" in started.output and "left" in started.output)
        assert "running" in command("status", "job-run")
        with pytest.raises(farm.InputError, match="another run is using"):
            run(job, "job-run")
    assert "\x1b" not in started.output
    assert "interrupted" in command("status", "job-run")


def test_the_cost_of_a_killed_run_is_counted(here):
    engine = python_engine("timed", seconds=0.005, ledger=str(here / "ledger"))
    job = write_job(pimd_job(engine))
    with start_run(job, "local", 2) as started:
        started.until(lambda: len(lines_in("ledger")) > 200)
        started.process.kill()
    killed, results = farm.load("job-run").summary, len(list(tools.contents(Path("job-run/cache"))))
    # The kill may fall between the storing of a result, or of a chunk of them, and its counting.
    assert 100 < results - 12 <= killed["totals"]["computed"] <= results
    resumed = run(job, "job-run").summary
    assert resumed["totals"]["computed"] == killed["farm"]["computed"] + resumed["farm"]["computed"]


def test_a_damaged_data_file_is_rebuilt():
    first, path = run(pimd_job(steps=4)), Path("run/data.h5")
    arrays = set(first.data)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(farm.InputError, match=r"data\.h5 is damaged.*Run the job again"):
        command("report", "run")
    again = run(pimd_job(steps=4))
    assert (again.results, set(again.data)) == (first.results, arrays)


def test_the_summary_is_strict_json_with_the_promised_keys():
    run(pimd_job(steps=1))
    summary = json.loads(Path("run/summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format"], summary["driver"], summary["status"]) == (1, "pimd", "finished")
    assert summary["results"]["delta_a"]["error"] is None
    counts = {"backend", "workers", "requests", "computed", "cache_hits", "failed", "retried"}
    assert summary["farm"].keys() >= counts | {"wall_seconds", "utilization"}


def test_someone_elses_files_are_not_overwritten():
    Path("run").mkdir()
    Path("run/data.h5").write_text("mine")
    with pytest.raises(farm.InputError, match="choose another"):
        run(pimd_job())
    assert contents("run") == {Path("run/data.h5"): b"mine"}
