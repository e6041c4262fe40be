"""Workers that have MPI ranks or GPUs of their own, on one machine."""

import os
import shlex
from pathlib import Path

import pytest
from support.jobs import pimd_job, python_engine, run
from support.large import large_job, programs
from support.programs import start_run

import farm
from farm.backends.base import Arrival, Gpus, Share
from farm.backends.machine import gpu_variables, own_gpus
from farm.inputs.tables import FarmSettings
from farm.scheduling.shares import NoRoom, Shares

SHOWS = """
import os, pes

def f(symbols, x, **options):
    with open({ledger!r}, "a") as file:
        print(repr((os.environ["PESFARM_LAUNCHER"], options)), file=file)
    return pes.morse(symbols, x)
"""


@pytest.mark.parametrize(
    "backend", ["local", *(pytest.param(n, marks=pytest.mark.validate) for n in ("mpich", "dask"))]
)
def test_each_worker_starts_its_own_ranks_with_its_own_gpus(backend):
    job, gpus = large_job(0.2, ranks=2, gpus=2), {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}
    start_run(job, backend, 2, env=gpus).finish()
    found = sorted([(rank.size, rank.gpus) for rank in ranks] for ranks in programs())
    assert found == [[("2", "4,5")] * 2, [("2", "6,7")] * 2]


def test_workers_are_held_to_cores_of_their_own_and_one_without_a_gpu_is_set_aside():
    if len(cores := os.sched_getaffinity(0)) < 2:
        pytest.skip("two workers need two cores")
    job = large_job(0.1, gpus=1)
    output = start_run(job, "local", 3, env={"CUDA_VISIBLE_DEVICES": "0,1"}).finish()
    assert "Set aside worker 3" in output and "0 of the 2 that it sees are free" in output
    one, two = ({*map(int, ranks[0].cores.split(","))} for ranks in programs())
    assert not one & two and one | two <= cores


def test_a_share_is_given_back_and_slurms_own_binding_is_kept():
    shares, seen = Shares(FarmSettings(ranks=2, gpus=1), None), Gpus(("0", "1"))
    first, second, third = (Arrival(n, "a", frozenset(range(5)), seen) for n in range(3))
    assert [*map(shares.take, (first, second))] == [Share((0, 1), ("0",)), Share((2, 3), ("1",))]
    with pytest.raises(NoRoom):
        shares.take(third)
    assert shares.take(third._replace(host="b")) == Share((0, 1), ("0",))
    assert shares.take(Arrival(4, "a", frozenset({8, 9}), Gpus(("0",), True))) == Share((8, 9))
    shares.give_back(0, "a")
    assert shares.take(third) == Share((0, 1), ("0",))


def test_a_users_code_is_handed_the_launcher_and_the_cache_key_is_not(here):
    Path("shows.py").write_text(SHOWS.format(ledger=str(here / "ledger")))
    options = {"line": "{launcher} code", "deep": {"words": ["{launcher}", "code"]}}
    engine = {"name": "python", "function": "shows.py:f", "options": options}
    job = {"system": {"geometry": "water.xyz"}, "engine": engine, "evaluate": {}}
    words = ["env", "a b; $(c)", "{ranks}x{threads}"]
    run(job, farm={"ranks": 3, "launcher": words, "cache": "cache", "check_gradient": False})
    line = shlex.join(filled := [*words[:2], "3x1"])
    expected = line, {"line": f"{line} code", "deep": {"words": [*filled, "code"]}}
    assert Path("ledger").read_text() == f"{expected!r}\n"
    again = run(job, "again", farm={"cache": "cache", "check_gradient": False})
    assert again.summary["farm"]["computed"] == 0


@pytest.mark.parametrize(
    ("engine", "settings", "message"),
    [
        ({"name": "xtb"}, {"ranks": 2}, "xtb is no MPI program"),
        ({"name": "qtip4pf"}, {"gpus": 1}, "cannot use a GPU"),
        (python_engine(), {"launcher": ["absent"]}, "cannot find absent"),
        (python_engine(), {"ranks": 2, "nodes": 2}, "allocation of 2 nodes, and has none"),
        (python_engine(), {"ranks": 2, "nodes": 2, "workers": 2}, "need farm.dask_workers"),
        ({"name": "socket", "command": ["mpiexec", "{address}"]}, {"ranks": 2}, "move mpiexec"),
    ],
)
def test_what_a_worker_cannot_have_is_refused(engine, settings, message):
    with pytest.raises(farm.InputError, match=message):
        run(pimd_job(engine), farm=settings)


def test_a_run_with_no_gpu_at_all_says_so(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(farm.RunError, match="needs 1 GPU"):
        run(pimd_job(), farm={"gpus": 1})


def devices_under_hip(environment):
    """AMD's driver keeps some of a node's eight devices, and HIP then counts among those."""
    devices = list(range(8))
    for names in ["ROCR"], ["HIP", "CUDA"]:
        if lists := [own for name in names if (own := environment.get(f"{name}_VISIBLE_DEVICES"))]:
            devices = [devices[int(own)] for own in lists[0].split(",") if int(own) < len(devices)]
    return devices


@pytest.mark.parametrize(
    ("given", "devices"),
    [
        ({"ROCR": "2,3"}, [2, 3]),
        ({"ROCR": "0,1", "CUDA": "0,1"}, [0, 1]),
        ({"ROCR": "2,3", "CUDA": "2,3"}, [2, 3]),  # as SLURM writes them
        ({"ROCR": "4,6", "CUDA": "0,1"}, [4, 6]),
        ({"ROCR": "4,6", "HIP": "0,1"}, [4, 6]),
    ],
)
def test_each_worker_keeps_one_device_when_several_variables_name_them(given, devices, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for name, value in given.items():
        monkeypatch.setenv(f"{name}_VISIBLE_DEVICES", value)
    workers = [os.environ | gpu_variables([name]) for name in own_gpus().names]
    assert [devices_under_hip(worker) for worker in workers] == [[own] for own in devices]
    if "CUDA" in given:  # which is all that NVIDIA's devices heed
        assert ",".join(worker["CUDA_VISIBLE_DEVICES"] for worker in workers) == given["CUDA"]
