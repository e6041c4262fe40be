"""A run that was taken over must find that out, whatever has happened to the folder since."""

import json
import signal
from pathlib import Path

import pytest
from support.jobs import pimd_job, python_engine, write_job
from support.programs import lines_in, start_run

import farm
from farm.runs.lock import Lock, is_held


def declare_dead(folder):
    """As the other side of a long freeze would find it."""
    (path,) = folder.glob(".lock.*")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"birth": -100}))


def test_a_number_that_is_used_again_does_not_revive_its_old_owner(here):
    frozen = Lock(here)
    frozen._released.set()
    declare_dead(here)
    with Lock(here):
        pass
    with Lock(here) as third:
        assert [path.name for path in here.glob(".lock.*")] == [".lock.0"]
        with pytest.raises(farm.RunError, match="taken over"), frozen:
            frozen.check()
        third.check()
        assert is_held(here)
    assert not is_held(here)


def test_a_frozen_run_wakes_and_leaves_the_folder_alone(here):
    engine = python_engine("timed", seconds=0.01, ledger=str(here / "ledger"))
    job, folder = write_job(pimd_job(engine, steps=10**6, trajectory_every=1)), Path("job-run")
    with start_run(job, "local", 1) as started:
        started.until(lambda: lines_in("ledger")[40:])
        started.process.send_signal(signal.SIGSTOP)
        declare_dead(folder)
        with Lock(folder):
            pass
        with Lock(folder) as ours:
            files = [folder / "summary.json", folder / "run.json", *folder.glob("trajectories/*")]
            before = [path.read_bytes() for path in files]
            started.process.send_signal(signal.SIGCONT)
            assert "taken over" in started.finish(1)
            ours.check()
    assert [path.read_bytes() for path in files] == before
