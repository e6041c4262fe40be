"""Compiled kernels are kept between runs, outside the install."""

import shutil
import sys
from pathlib import Path

from support.programs import Started

import farm

SCRIPT = """
import farm, farm.compiled
with farm.Farm(farm.System.read("water.xyz"), {"name": "qtip4pf"}) as workers:
    energy = workers.evaluate([farm.System.read("water.xyz").positions]).energies[0]
print(farm.__file__, energy, len(farm.compiled.evaluate_all.stats.cache_hits))
"""


def test_processes_that_start_at_once_share_a_cache_and_leave_the_install_alone(here):
    shutil.copytree(farm.__path__[0], "farm", ignore=shutil.ignore_patterns("__pycache__"))
    env = {"XDG_CACHE_HOME": str(here / "home"), "NUMBA_CACHE_DIR": ""}

    def start():
        return Started("-c", SCRIPT, program=[sys.executable], env=env)

    together = [started.finish().split() for started in [start() for _ in range(3)]]
    path, energy, hits = start().finish().split()
    assert path == str(here / "farm/__init__.py") and hits == "1"
    assert {words[1] for words in together} == {energy}
    assert not list(Path("farm").rglob("*.nb?")) and list(Path("home/pesfarm").rglob("*.nbi"))
