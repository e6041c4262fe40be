"""No stage of any driver loses its progress when the run is stopped."""

import shutil
from pathlib import Path

import pytest
from stored.record import JOBS, SURFACE, WATER, write_job
from support.jobs import model_job, run

import farm
from drivers.common.rings import dynamics
from farm.basics import stopping
from farm.runs.live import Run
from farm.runs.recorder import Recorder


def stop_in_each_new_stage(monkeypatch):
    """Stop at the second pause in every stage, once."""
    seen, check = [], Recorder._tick

    def tick(recorder):
        seen.append(recorder.run._stage.name)
        if seen.count(seen[-1]) == 2:
            stopping.request("a test")
        check(recorder)

    monkeypatch.setattr(Recorder, "_tick", tick)


@pytest.mark.slow_for("mc-fitted", "pimd-fitted")
@pytest.mark.parametrize(
    "name", ["pimd-fitted", "pimd-program", "pimd-contracted", "mc-fitted", "qct", "imls"]
)
def test_a_run_that_is_stopped_in_every_stage_does_nothing_twice(name, monkeypatch):
    Path("surface.py").write_text(SURFACE)
    Path("water.xyz").write_text(WATER)
    write_job(name, JOBS[name][0])
    whole = run(f"{name}.toml", "whole")
    computed, once = [], Run.once

    def counted_once(self, label, compute):
        return once(self, label, lambda: (compute(), computed.append(label))[0])

    monkeypatch.setattr(Run, "once", counted_once)
    stop_in_each_new_stage(monkeypatch)
    for _ in range(40):
        try:
            found = run(f"{name}.toml")
            break
        except farm.Stopped:
            continue
    assert found.results == whole.results and found.summary["totals"]["invocations"] > 1
    assert found.summary["totals"]["computed"] == whole.summary["farm"]["computed"]
    assert len(computed) == len(set(computed))


class TestBeforeTheEnginesFirstResult:
    """A guided run that was stopped while it sampled its guide."""

    STEPS = 20_000

    @pytest.fixture
    def job(self, monkeypatch):
        Path("well.py").write_text("def f(_, x, k=1):\n    return k * (x**2).sum() / 2, k * x\n")
        pimd = {"temperature": 1.0, "timestep": 0.1, "beads": 2, "steps": self.STEPS}
        job = model_job(
            {"name": "python", "function": "well.py:f"},
            guide={"name": "harmonic", "k": 1.2},
            pimd=pimd | {"correct_every": 1000, "trajectory_every": 5000},
        )
        self.steps, steps = 0, dynamics.steps

        def counted(ring, motion, potential, count, *rest):
            if not self.steps:
                stopping.request("a test")
            self.steps += count
            steps(ring, motion, potential, count, *rest)

        monkeypatch.setattr(dynamics, "steps", counted)
        with pytest.raises(farm.Stopped):
            run(job)
        assert self.steps and farm.load("run").summary["totals"]["computed"] == 3  # the check
        return job

    @pytest.mark.parametrize("changes", [{}, {"engine__options": {"k": 1.1}}])
    def test_it_goes_on_even_with_a_mended_engine(self, job, changes):
        resumed = run(job, **changes)
        assert self.steps == self.STEPS
        assert resumed.results == run(job, "whole", **changes).results
        assert [*map(Path.read_text, Path("run/trajectories").iterdir())] == [
            *map(Path.read_text, Path("whole/trajectories").iterdir())
        ]

    def test_another_change_is_refused(self, job):
        shutil.copy("run/checkpoint.zip", "before")
        with pytest.raises(farm.InputError, match=r"pimd\.temperature"):
            run(job, pimd__temperature=2.0)
        assert Path("run/checkpoint.zip").read_bytes() == Path("before").read_bytes()


def test_a_job_whose_engine_never_worked_can_be_mended_in_place():
    Path("well.py").write_text("def f(_, x, k=0):\n    return (x**2).sum() / k**-1, x\n")
    job = model_job({"name": "python", "function": "well.py:f"}, evaluate={}, farm={"retries": 0})
    assert run(job).status == "failed"
    assert run(job, engine__options={"k": 2}).results["energies"].value == [0.5]
