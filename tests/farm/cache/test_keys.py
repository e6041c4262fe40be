"""All that changes a result changes its key, and nothing else does."""

import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import farm

FILES = {
    "user.py": (
        "import pathlib, helper\n"
        "HERE = pathlib.Path(__file__).parent\n"
        "EARLY = float((HERE / 'early.txt').read_text())\n"
        "def f(symbols, positions, extra=0):\n"
        "    return 1 + helper.VALUE + EARLY + float((HERE / 'late.txt').read_text()) + extra\n"
    ),
    "helper.py": "VALUE = 1\n",
    "early.txt": "1\n",
    "late.txt": "1\n",
}
ATOM = farm.System(["He"], [[0.0, 0.0, 0.0]])


@pytest.fixture(autouse=True)
def files(here):
    for name, text in FILES.items():
        Path(name).write_text(text)


def ask(system=ATOM, options=None, **settings):
    engine = {"name": "python", "function": "user.py:f", "options": options or {}}
    with farm.Farm(system, engine, **{"cache": "cache", "workers": 1} | settings) as workers:
        energy = workers.submit(system.positions, gradients=False).result().energy
    return energy, workers.cost["computed"]


@pytest.mark.parametrize("name", FILES)
def test_an_edit_is_noticed_even_with_the_same_size_and_time(name):
    assert ask() == (4, 1)
    before = os.stat(name)
    Path(name).write_text(FILES[name].replace("1", "2"))
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert ask() == (5, 1)


def test_an_edit_is_noticed_on_a_file_server_whose_clock_is_ahead():
    for value in (1, 2):
        Path("late.txt").write_text(f"{value}\n")
        os.utime("late.txt", (time.time() + 120,) * 2)
        assert ask() == (3 + value, 1)


def test_a_new_version_of_a_package_that_the_function_itself_imports(here, monkeypatch):
    Path("site-packages").mkdir()
    monkeypatch.setenv("PYTHONPATH", str(here / "site-packages"))
    Path("user.py").write_text("def f(*_):\n    import learned\n    return learned.ENERGY\n")
    for value in (1, 22):
        Path("site-packages/learned.py").write_text(f"ENERGY = {value}\n")
        assert ask() == (value, 1)


def test_physics_is_in_the_key():
    ask()
    assert ask(options={"extra": 2}) == (6, 1)
    assert ask(farm.System(["He"], [[0, 0, np.nextafter(0, 1)]])) == (4, 1)
    assert ask(farm.System(["He"], ATOM.positions, charge=1)) == (4, 1)
    assert ask(farm.System(["He"], ATOM.positions, multiplicity=3)) == (4, 1)
    assert ask(farm.System(["Ne"], ATOM.positions)) == (4, 1)


def test_masses_threads_and_paths_are_not(here, monkeypatch):
    ask()
    monkeypatch.chdir(shutil.copytree(here, here.parent / "moved"))
    assert ask(farm.System(["He"], ATOM.positions, masses=[3]), threads=2) == (4, 0)


def test_equal_requests_in_flight_are_computed_once():
    with farm.Farm(ATOM, {"name": "python", "function": "user.py:f"}) as workers:
        assert list(workers.evaluate([ATOM.positions] * 5, gradients=False).energies) == [4] * 5
    assert workers.cost["computed"] == 1
