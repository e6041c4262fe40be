"""Against a real SLURM."""

import csv
import re
import subprocess
from pathlib import Path

import pytest
from support.jobs import pimd_job, python_engine, run, write_job
from support.programs import Started, command, lines_in, wait_until
from support.slurm import private_cluster, slurm, wait_for_end

import farm

SCRIPTS = Path(farm.__file__).parents[1] / "slurm"
NASTY = 'it\'s a "b" $(touch hit) `touch hit`; 100%j #'
LOOPBACK = {"farm": {"interface": "lo", "report": False}}


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with private_cluster():
        yield


def submit(*arguments):
    return re.search(r"job (\d+)", command("submit", *arguments))[1]


def assert_ends_as_a_plain_run(number, folder, steps=30, seconds=240):
    logs = [Path(folder, "slurm.log"), Path(f"slurm-{number}.out")]
    assert wait_for_end(number, seconds) == "COMPLETED", [lines_in(log) for log in logs]
    assert farm.load(folder).results == run(pimd_job(steps=steps), "plain").results
    return farm.load(folder).summary


def test_a_warned_job_requeues_itself_and_users_text_stays_text(here):
    engine = python_engine("timed", seconds=0.04, ledger=str(here / "ledger"))
    job = write_job(pimd_job(engine) | LOOPBACK, f"{NASTY}.toml")
    number = submit(job, "--out", NASTY, "--ntasks", 3, "--directive", f"--comment={NASTY}")
    assert slurm("squeue", "--noheader", f"--jobs={number}", "--format=%j|%k") == f"{NASTY}|{NASTY}"
    wait_until(lambda: len(lines_in("ledger")) > 50)
    slurm("scancel", "--batch", "--signal=USR1", number)
    summary = assert_ends_as_a_plain_run(number, NASTY)
    assert (summary["farm"]["backend"], summary["totals"]["invocations"]) == ("mpi", 2)
    assert "Requeueing" in Path(NASTY, "slurm.log").read_text()
    assert not Path("hit").exists()


def test_the_dask_script_works_with_plain_sbatch_on_two_nodes():
    job = write_job(pimd_job() | LOOPBACK)
    number = slurm("sbatch", "--parsable", "-N2", "-n2", SCRIPTS / "dask.sbatch", job)
    assert assert_ends_as_a_plain_run(number, "job-run")["farm"]["backend"] == "dask"


def test_srun_starts_the_ranks_on_two_nodes():
    job = write_job(
        pimd_job() | LOOPBACK | {"slurm": {"launcher": ["srun", "--mpi=pmi2"], "nodes": 2}}
    )
    summary = assert_ends_as_a_plain_run(submit(job, "--ntasks", 3), "job-run")
    assert summary["farm"]["workers"] == 2


def test_srun_without_an_mpi_plugin_is_refused():
    started = Started("run", write_job(pimd_job()), launcher=["srun", "--mpi=none", "-n2"])
    assert "world of 1" in started.finish(2)


def test_elastic_workers_come_as_jobs_and_go():
    settings = LOOPBACK["farm"] | {"dask_workers": "elastic", "workers": 2}
    Started("run", write_job(pimd_job() | {"farm": settings})).finish()
    assert farm.load("job-run").results == run(pimd_job()).results
    wait_until(lambda: not slurm("squeue", "--noheader"), 30)


@pytest.mark.validate
def test_an_elastic_worker_whose_job_ends_is_replaced():
    settings = LOOPBACK["farm"] | {"dask_workers": "elastic", "workers": 1}
    job = write_job(pimd_job(python_engine("timed", seconds=0.02)) | {"farm": settings})
    started = Started("run", job, env={"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s"})
    started.until(lambda: list(Path("job-run/cache").glob("*.log")))
    slurm("scancel", slurm("squeue", "--noheader", "--format=%i").strip())
    started.finish(seconds=90)
    assert farm.load("job-run").results == run(pimd_job()).results
    wait_until(lambda: not slurm("squeue", "--noheader"), 30)


def test_slurms_refusal_is_passed_on():
    with pytest.raises(farm.InputError, match="partition"):
        command("submit", write_job(pimd_job()), "--partition", "absent")


def test_a_dry_run_prints_a_valid_script_and_makes_nothing():
    script = command("submit", write_job(pimd_job()), "--dry-run", "--module", NASTY, "--time", "2")
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    assert "--signal=B:USR1@20\n" in script and "--ntasks=8\n" in script
    assert not Path("job-run").exists()


@pytest.mark.validate
@pytest.mark.parametrize("backend", ["mpi", "dask"])
def test_a_job_outlives_a_one_minute_limit(backend):
    job = write_job(pimd_job(python_engine("timed", seconds=0.25), steps=90) | LOOPBACK)
    tasks = 2 + (backend == "mpi")  # two workers need 137 s
    number = submit(job, "--time", "1", "--ntasks", tasks, "--backend", backend)
    totals = assert_ends_as_a_plain_run(number, "job-run", 90, 1200)["totals"]
    print(f"\n{backend}: {totals}")
    assert totals["invocations"] >= 3
    assert totals["computed"] == 3 + 18 + 12 * 90


@pytest.mark.validate
def test_requeueing_has_a_cap():
    job = pimd_job(python_engine("timed", seconds=1.0)) | {"slurm": {"max_requeues": 1}}
    number = submit(write_job(job), "--ntasks", 2, "--set", "farm.time_limit=4 s")
    assert wait_for_end(number) == "FAILED"
    assert farm.load("job-run").summary["totals"]["invocations"] == 2


@pytest.mark.validate
def test_a_scaling_study_and_a_compiled_engine_as_jobs():
    number = submit(write_job(pimd_job(steps=5)), "--scale", "1,2")
    assert wait_for_end(number) == "COMPLETED"
    with open("job-scaling/scaling.csv") as file:
        assert [row["source"] for row in csv.DictReader(file)].count("measured") == 4
    assert wait_for_end(submit(write_job(pimd_job({"name": "qtip4pf"})))) == "COMPLETED"
