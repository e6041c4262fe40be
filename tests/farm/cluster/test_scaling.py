import csv
from pathlib import Path

import numpy as np
import pytest
from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import command

import farm
from farm.cluster.prediction import predicted_seconds

FREE = dict.fromkeys(["start_seconds", "travel_seconds", "result_seconds", "round_seconds"], 0.0)


def rows(folder="job-scaling"):
    with Path(folder, "scaling.csv").open() as file:
        return {(row["mode"], int(row["workers"])): row for row in csv.DictReader(file)}


@pytest.mark.parametrize(
    ("walkers", "workers", "costs", "seconds"),
    [
        (9, 4, {}, 9 * 16 * 1000 / 4),  # limited by the workers
        (9, 10_000, {}, 1000),  # by what the method can run at once
        (1, 12, {}, 2000),  # by a batch that does not divide
        (2000, 10_000, {"result_seconds": 1e-3}, 2000 * 16),  # by the coordinator
    ],
)
def test_the_prediction_has_the_known_limits(walkers, workers, costs, seconds):
    timings = FREE | costs | {"task_seconds": np.ones(5)}
    found = predicted_seconds([farm.Stage("", walkers, 16, 1000)], workers, timings)
    assert found == pytest.approx(seconds, rel=0.03)


def test_a_batch_waits_for_its_slowest_task():
    timings = FREE | {"task_seconds": np.linspace(0, 2, 5001)}
    found = predicted_seconds([farm.Stage("", 1, 9, 1000)], 9, timings)
    assert found == pytest.approx(1000 * 2 * 9 / 10, rel=0.02)


def test_a_study_measures_without_the_cache_and_marks_predictions():
    output = command("scale", write_job(pimd_job(steps=3)), "--workers", "1,2")
    found = rows()
    assert {key for key, row in found.items() if row["source"] == "measured"} == {
        (mode, count) for mode in ("strong", "weak") for count in (1, 2)
    }
    assert found["strong", 10_000]["source"] == "predicted"
    for name, computed in (("strong-2", 18 + 36), ("weak-2", 18 + 72)):
        assert farm.load(f"job-scaling/{name}").summary["farm"]["computed"] == computed
    assert "Recommended" in output and Path("job-scaling/scaling.png").stat().st_size


@pytest.mark.validate
def test_64_workers_are_busy_as_predicted_from_two():
    engine = python_engine("timed", seconds=1.0, spread=0.3)
    job = write_job(pimd_job(engine, lambdas=9, beads=16, steps=60))
    command("scale", job, "--workers", 2, "--mode", "strong", "--sample", "60 s")
    cost = run(job, farm__workers=64).summary["farm"]
    predicted = float(rows()["strong", 64]["seconds"])
    print(f"\npredicted {predicted:.1f} s; {cost}")
    assert cost["utilization_once_started"] > 0.95
    assert predicted == pytest.approx(cost["farm_seconds"], rel=0.1)


def test_a_job_of_windows_alone_has_no_weak_scaling():
    mc = {"temperature": "300 K", "steps": 20, "chains": 0, "windows": {"w": {"inside": "r < 2"}}}
    job = {"system": {"geometry": "water.xyz"}, "engine": python_engine(), "mc": mc}
    job = write_job(job | {"coordinates": {"r": "distance(1, 2)"}})
    assert "No weak scaling" in command("scale", job, "--workers", "1")


def test_weak_scaling_counts_the_windows_that_it_does_not_multiply():
    windows = {"w": {"inside": "r < 2", "chains": 5}}
    mc = {"temperature": "300 K", "equilibration": 0, "steps": 3, "windows": windows}
    job = {"system": {"geometry": "water.xyz"}, "engine": python_engine(), "mc": mc}
    job = write_job(job | {"coordinates": {"r": "distance(1, 2)"}})
    command("scale", job, "--workers", "1", "--mode", "weak")
    one, four = rows()["weak", 1], rows()["weak", 4]
    work = float(four["speedup"]) * float(four["seconds"]) / float(one["seconds"])
    assert work == pytest.approx((4 + 5) / (1 + 5), rel=0.01)
