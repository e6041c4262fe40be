"""Against a real SLURM, on three hosts."""

import csv
import os
import pty
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from support.jobs import pimd_job, python_engine, run, write_job
from support.large import large_job, programs
from support.programs import lines_in, need, wait_until

import farm

SCRIPTS = Path(farm.__file__).parents[1] / "slurm"
NASTY = 'it\'s a "b" $(touch hit) `touch hit`; 100%j #'
QUIET = {"report": False}
ELASTIC = QUIET | {"dask_workers": "elastic", "workers": 3}
PMI2 = ["srun", "--mpi=pmi2"]
OPEN_MPI = ["mpirun.openmpi", "--allow-run-as-root", "--bind-to", "none"]
LAUNCHERS = {
    "mpich": {},
    "mpich-srun": {"launcher": PMI2},
    "open-mpi": {"launcher": OPEN_MPI},
    "open-mpi-srun": {"launcher": ["srun", "--mpi=pmix", "env", "MPI4PY_MPIABI=openmpi"]},
}


@pytest.fixture(autouse=True)
def open_mpi_for_the_cases_that_name_it(request):
    if "open-mpi" in request.node.name or "openmpi" in request.node.name:
        need("mpirun.openmpi")


def placed_job(seconds=0.0, steps=30, farm=QUIET, slurm=None, name="job.toml", **options):
    ledger = str(Path("ledger").absolute())
    engine = python_engine("placed", seconds=seconds, ledger=ledger, **options)
    return write_job(pimd_job(engine, steps=steps) | {"farm": farm, "slurm": slurm or {}}, name)


def hosts():
    return {line.split()[0] for line in lines_in("ledger")}


def assert_as_a_plain_run(folder="job-run", steps=30):
    assert farm.load(folder).results == run(pimd_job(steps=steps), "plain").results
    return farm.load(folder).summary


def assert_ends_as_a_plain_run(slurm, number, folder="job-run", steps=30, seconds=240):
    logs = [Path(folder, "slurm.log"), Path(f"slurm-{number}.out")]
    assert slurm.wait_for_end(number, seconds) == "COMPLETED", [lines_in(log) for log in logs]
    return assert_as_a_plain_run(folder, steps)


def test_a_warned_job_requeues_itself_and_users_text_stays_text(slurm):
    """By srun with MPICH, two ranks to a node, and with no environment from the login shell."""
    job = placed_job(0.04, slurm={"launcher": PMI2}, name=f"{NASTY}.toml")
    # Only the choice of OpenBLAS's routines goes along, since it decides the last digits.
    blas = ",".join(sorted({"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"} & os.environ.keys()))
    more = "--directive", f"--comment={NASTY}", "--directive", f"--export={blas or 'NONE'}"
    number = slurm.submit(job, "--out", NASTY, "--ntasks", 4, *more)
    assert slurm("squeue", "--noheader", f"--jobs={number}", "--format=%j|%k") == f"{NASTY}|{NASTY}"
    wait_until(lambda: len(lines_in("ledger")) > 50)
    slurm("scancel", "--batch", "--signal=USR1", number)
    summary = assert_ends_as_a_plain_run(slurm, number, NASTY)
    assert (summary["farm"]["backend"], summary["totals"]["invocations"]) == ("mpi", 2)
    assert "Requeueing" in Path(NASTY, "slurm.log").read_text()
    assert not Path("hit").exists() and not slurm("ls", "/dev/shm")


@pytest.mark.parametrize(
    "name", [pytest.param(own, marks=[pytest.mark.validate] * ("srun" in own)) for own in LAUNCHERS]
)
def test_the_ranks_use_three_hosts_and_do_not_share_a_core(slurm, name):
    job = placed_job(0.01, slurm=LAUNCHERS[name])
    summary = assert_ends_as_a_plain_run(slurm, slurm.submit(job, "--nodes", 3, "--ntasks", 4))
    assert hosts() == {"n1", "n2", "n3"} and summary["farm"]["workers"] == 3
    assert len({core for own in lines_in("ledger") if "n1" in own for core in own.split()[1:]}) > (
        "srun" not in name
    )
    assert not any("too few cores" in text for text in summary["warnings"])


@pytest.mark.slow
def test_the_dask_script_works_with_plain_sbatch_and_sets_a_bad_node_aside(slurm):
    job = placed_job(0.02, not_on="n2")
    words = "sbatch", "--parsable", "-N3", "-n3", SCRIPTS / "dask.sbatch", job
    summary = assert_ends_as_a_plain_run(slurm, slurm(*words))
    assert summary["farm"]["backend"] == "dask" and hosts() == {"n1", "n3"}
    assert any("Set aside" in text for text in summary["warnings"])


@pytest.mark.parametrize(
    "launcher",
    [
        "mpiexec",
        pytest.param("mpirun.openmpi", marks=pytest.mark.validate),
        pytest.param("srun", marks=pytest.mark.validate),
    ],
)
def test_an_engine_may_start_mpi_ranks_of_its_own(slurm, launcher):
    words = {
        "mpiexec": [need("mpiexec")],
        "mpirun.openmpi": [*OPEN_MPI, "--oversubscribe"],
        "srun": PMI2,
    }[launcher]
    Path("parallel.py").write_text(
        "import subprocess, sys, pes\n\ndef f(symbols, x):\n"
        "    code = 'from mpi4py import MPI; assert MPI.COMM_WORLD.allreduce(1) == 2'\n"
        f"    words = [*{words!r}, '-n', '2', sys.executable, '-c', code]\n"
        f"    abi = ['env', 'MPI4PY_MPIABI=openmpi'] * {'openmpi' in launcher}\n"
        "    subprocess.run(abi + words, check=True, timeout=60)\n"
        "    return pes.morse(symbols, x)[0]\n"
    )
    job = {"system": {"geometry": "water.xyz"}, "evaluate": {"gradients": False}}
    job |= {"engine": {"name": "python", "function": "parallel.py:f"}, "slurm": {"launcher": PMI2}}
    number = slurm.submit(write_job(job | {"farm": QUIET | {"retries": 0}}), "--ntasks", 2)
    assert slurm.wait_for_end(number) == "COMPLETED", lines_in("job-run/run.log")


def large_run(slurm, *flags, **settings):
    number = slurm.submit(large_job(**settings), *flags)
    assert slurm.wait_for_end(number) == "COMPLETED", lines_in("job-run/slurm.log")
    return programs()


@pytest.mark.parametrize(
    "settings",
    [
        {"launcher": PMI2},
        pytest.param({}, marks=pytest.mark.validate),
        pytest.param({"launcher": OPEN_MPI[:2]}, marks=pytest.mark.validate),
        pytest.param({"dask_workers": "elastic", "workers": 1}, marks=pytest.mark.validate),
    ],
    ids=["srun", "mpich", "open-mpi", "elastic"],
)
def test_a_workers_program_spans_two_hosts(slurm, settings, monkeypatch):
    if "mpirun.openmpi" in settings.get("launcher", ()):
        monkeypatch.setenv("MPI4PY_MPIABI", "openmpi")
    (ranks,) = large_run(slurm, ranks=4, nodes=2, gpus=2, **settings)
    assert sorted(Counter(rank.host for rank in ranks).values()) == [2, 2]
    assert {(rank.size, rank.gpus) for rank in ranks} == {("4", "0")}


@pytest.mark.slow_for("dask")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param({"backend": "local"}, marks=pytest.mark.validate),
        pytest.param({"backend": "local", "launcher": PMI2}, marks=pytest.mark.validate),
        pytest.param({"dask_workers": "elastic"}, marks=pytest.mark.validate),
    ],
    ids=["dask", "local", "local-srun", "elastic"],
)
def test_workers_get_their_own_cores_and_declared_gpus(slurm, settings):
    workers = 2 if "backend" in settings else 4
    ranks = [own for (own,) in large_run(slurm, seconds=0.4, workers=workers, gpus=1, **settings)]
    assert len(ranks) > 1 and max(Counter(rank.host for rank in ranks).values()) == 2
    assert len({(rank.host, rank.gpus) for rank in ranks}) == len(ranks)
    assert len({(rank.host, rank.cores) for rank in ranks}) == len(ranks)
    assert {rank.gpus for rank in ranks} == {"0", "1"}


def test_srun_without_an_mpi_plugin_is_refused(slurm):
    started = slurm.start("run", write_job(pimd_job()), launcher=["srun", "--mpi=none", "-n2"])
    assert "world of 1" in started.finish(2)


def test_a_shell_from_srun_is_alone_and_its_steps_are_counted_rightly(slurm):
    Path("count.py").write_text(
        "from farm.backends.machine import *\nif launched_rank() == 0:\n"
        "    print(launched_tasks(), file=open('counts', 'a'))\n"
    )
    starts = (
        "",
        "srun --overlap --cpu-bind=none -n2",
        "srun --overlap -n1",
        f"{need('mpiexec')} -launcher fork -n 2",
    )
    lines = "".join(f"{words} {sys.executable} count.py </dev/null\n" for words in starts)
    ours, theirs = pty.openpty()
    shell = [*slurm.login(), *PMI2, "-n3", "--pty", "bash", "--norc"]
    with subprocess.Popen(shell, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.write(ours, f"{lines}exit\n".encode())
        try:
            wait_until(lambda: len(lines_in("counts")) == len(starts), 60)
        finally:
            process.terminate()
    assert lines_in("counts") == ["1", "2", "1", "2"]


def test_elastic_workers_come_as_jobs_and_go_although_sbatch_fails_once(slurm):
    Path("bin").mkdir()
    Path("bin/sbatch").write_text(
        '#!/bin/sh\nif [ "$1" = --parsable ] && mkdir refused; then echo busy >&2; exit 1; fi\n'
        f'exec {shutil.which("sbatch")} "$@"\n'
    )
    Path("bin/sbatch").chmod(0o755)
    path = {"PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}"}
    output = slurm.start("run", placed_job(0.04, farm=ELASTIC), env=path).finish()
    assert "is tried again: sbatch refused: busy" in output and {"n1", "n2"} <= hosts()
    assert_as_a_plain_run()
    wait_until(lambda: not slurm("squeue", "--noheader"), 30)


@pytest.mark.slow
def test_elastic_workers_that_die_at_once_end_the_run_with_their_log(slurm):
    job = placed_job(farm=ELASTIC, slurm={"modules": ["absent"]})
    output = slurm.start("run", job).finish(1, 60)
    assert "ended before they joined" in output and "module" in output.partition("workers.log")[2]


def test_slurms_refusal_is_passed_on(slurm):
    assert "partition" in slurm.start("submit", placed_job(), "--partition", "absent").finish(2)


@pytest.mark.validate
@pytest.mark.parametrize("name", ["mpich", "open-mpi"])
def test_mpiexec_reaches_the_hosts_without_slurm(slurm, name):
    words = [need("mpiexec"), "-launcher", "ssh", "-launcher-exec", slurm.ssh, "-hosts", "n1,n2,n3"]
    if name == "open-mpi":
        words = [*OPEN_MPI, "--mca", "plm_rsh_agent", slurm.ssh, "--host", "n1,n2,n3"]
    slurm.start("run", placed_job(0.01), launcher=[*map(str, words), "-n", "3"]).finish()
    assert hosts() == {"n2", "n3"}
    assert_as_a_plain_run()


@pytest.mark.validate
def test_an_elastic_worker_whose_job_ends_is_replaced(slurm):
    started = slurm.start("run", placed_job(0.02, farm=ELASTIC | {"workers": 1}))
    started.until(lambda: len(lines_in("ledger")) > 30)
    slurm("scancel", slurm("squeue", "--noheader", "--format=%i"))
    started.finish(seconds=90)
    assert_as_a_plain_run()


@pytest.mark.validate
@pytest.mark.parametrize("name", [*LAUNCHERS, "dask"])
def test_a_job_outlives_a_one_minute_limit(slurm, name):
    job = placed_job(0.35, 90, slurm=LAUNCHERS.get(name))  # three workers need 128 s
    flags = ("--ntasks", 3, "--backend", "dask") if name == "dask" else ("--ntasks", 4)
    number = slurm.submit(job, "--time", "1", "--nodes", 3, *flags)
    totals = assert_ends_as_a_plain_run(slurm, number, "job-run", 90, 1200)["totals"]
    print(f"\n{name}: {totals}")
    assert totals["invocations"] >= 3
    assert totals["computed"] == 3 + 18 + 12 * 90


@pytest.mark.validate
@pytest.mark.parametrize("name", ["dask", "mpich-srun", "mpich"])
def test_a_job_survives_the_loss_of_a_node(slurm, name):
    job = placed_job(0.1, 60, slurm=LAUNCHERS.get(name))
    flags = ("--ntasks", 3, "--backend", "dask") if name == "dask" else ("--ntasks", 3)
    number = slurm.submit(job, "--nodes", 3, *flags)
    wait_until(lambda: "n3" in hosts() and len(lines_in("ledger")) > 60)
    with slurm.cut_off("n3"):
        wait_until(lambda: "down" in slurm("sinfo", "-h", "-nn3", "-o%T"), 120, 1)
        if name == "dask":  # it goes on with the others
            assert assert_ends_as_a_plain_run(slurm, number, steps=60)["totals"]["invocations"] == 1
            return
    assert_ends_as_a_plain_run(slurm, number, steps=60, seconds=600)


@pytest.mark.validate
def test_mpi_goes_on_without_a_host_that_is_cut_off(slurm):
    words = [need("mpiexec"), "-launcher", "ssh", "-launcher-exec", slurm.ssh, "-hosts", "n1,n2,n3"]
    with slurm.start("run", placed_job(0.05), launcher=[*map(str, words), "-n", "3"]) as started:
        started.until(lambda: "n3" in hosts())
        with slurm.cut_off("n3"):
            wait_until(lambda: "Results are in" in started.output, 300)
            assert "on n3 fell silent" in started.output
            print("exit status", started.process.wait(120))
    assert_as_a_plain_run()


@pytest.mark.validate
def test_requeueing_has_a_cap(slurm):
    job = placed_job(1.0, slurm={"max_requeues": 1})
    number = slurm.submit(job, "--ntasks", 2, "--set", "farm.time_limit=4 s")
    assert slurm.wait_for_end(number) == "FAILED"
    assert farm.load("job-run").summary["totals"]["invocations"] == 2


@pytest.mark.validate
def test_a_scaling_study_and_a_compiled_engine_as_jobs(slurm):
    number = slurm.submit(write_job(pimd_job(steps=5)), "--scale", "1,2")
    assert slurm.wait_for_end(number) == "COMPLETED"
    with open("job-scaling/scaling.csv") as file:
        assert [row["source"] for row in csv.DictReader(file)].count("measured") == 4
    assert slurm.wait_for_end(slurm.submit(write_job(pimd_job({"name": "qtip4pf"})))) == "COMPLETED"
