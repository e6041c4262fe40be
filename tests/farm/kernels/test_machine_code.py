"""Compiled kernels are kept between runs, outside the install."""

import resource
import shutil
import sys
from pathlib import Path

import pytest
from support.jobs import model_job, write_job
from support.programs import Started

import farm
from farm.kernels.compiled import vector_kernel

SCRIPT = """
import farm, farm.kernels.potential
with farm.Farm(farm.System.read("water.xyz"), {"name": "qtip4pf"}) as workers:
    energy = workers.evaluate([farm.System.read("water.xyz").positions]).energies[0]
print(farm.__file__, energy, len(farm.kernels.potential.evaluate_all.stats.cache_hits))
"""


@pytest.mark.validate
def test_processes_that_start_at_once_share_a_cache_and_leave_the_install_alone(here):
    shutil.copytree(farm.__path__[0], "farm", ignore=shutil.ignore_patterns("__pycache__"))
    env = {"XDG_CACHE_HOME": str(here / "home"), "NUMBA_CACHE_DIR": ""}

    def start():
        return Started("-c", SCRIPT, program=[sys.executable], env=env)

    together = [started.finish().split() for started in [start() for _ in range(3)]]
    path, energy, hits = start().finish().split()
    assert path == str(here / "farm/__init__.py") and hits == "1"
    assert {words[1] for words in together} == {energy}
    assert not list(Path("farm").rglob("*.nb?")) and kept_kernels()


PARTS = {
    "inner.py": "from farm.kernels.compiled import kernel\n@kernel\ndef f(x):\n    return x + 1\n",
    "values.py": (
        "from typing import NamedTuple\nimport numpy as np\n"
        "IMPORTED, SPELLED, TABLE = 10, 100, np.array([1000])\n"
        "class Pair(NamedTuple):\n    a: int\n    b: int\n"
    ),
    "outer.py": (
        "import inner, values\nfrom values import IMPORTED, TABLE, Pair\n"
        "from farm.kernels.compiled import kernel\n"
        "@kernel\ndef g(pair):\n    return later(pair.a) + IMPORTED + values.SPELLED + TABLE[0]\n"
        "@kernel\ndef later(x):\n    return inner.f(x)\n"
        "print(g(Pair(a=0, b=5)), len(g.stats.cache_hits))\n"
    ),
}


def kept_kernels():
    return list(Path("home/pesfarm").glob("*.kernel"))


def printed(here, *arguments, **options):
    env = {"XDG_CACHE_HOME": str(here / "home"), "NUMBA_CACHE_DIR": ""}
    return Started("-B", *arguments, program=[sys.executable], env=env, **options).finish()


def test_a_change_to_anything_in_a_kernels_machine_code_takes_effect(here):
    for name, text in PARTS.items():
        Path(name).write_text(text)
    assert [printed(here, "outer.py") for _ in range(2)] == ["1111 0\n", "1111 1\n"]
    for name, old, new, expected in [
        ("inner.py", "x + 1", "x + 2", 1112),  # a kernel that is called through its module
        ("values.py", "10, ", "20, ", 1122),
        ("values.py", "100, ", "200, ", 1222),
        ("values.py", "[1000]", "[2000]", 2222),
        ("values.py", "a: int\n    b: int", "b: int\n    a: int", 2222),
    ]:
        Path(name).write_text(Path(name).read_text().replace(old, new))
        assert printed(here, "outer.py") == f"{expected} 0\n", new


def small_job():
    job = model_job("harmonic", evaluate={}, farm={"report": False})
    return "-m", "farm", "run", write_job(job)


def zero_a_block(path):
    with path.open("r+b") as file:
        file.seek(1024)
        file.write(bytes(512))


@pytest.mark.slow_for("empty")
@pytest.mark.parametrize(
    "spoil",
    [zero_a_block, lambda path: path.write_bytes(b""), lambda path: path.chmod(0o666)],
    ids=["zeroed block", "empty", "open to others"],
)
def test_a_file_that_cannot_be_trusted_is_compiled_again(here, spoil):
    for name, text in PARTS.items():
        Path(name).write_text(text)
    printed(here, "outer.py")
    for path in kept_kernels():
        spoil(path)
    assert [printed(here, "outer.py") for _ in range(2)] == ["1111 0\n", "1111 1\n"]


def test_only_the_owner_may_write_to_the_cache_whatever_the_umask(here):
    for name, text in PARTS.items():
        Path(name).write_text(text)
    printed(here, "outer.py", umask=0)
    assert kept_kernels()
    assert not any(path.stat().st_mode & 0o077 for path in [Path("home"), *Path("home").rglob("*")])


def test_a_run_goes_on_when_machine_code_does_not_fit_on_the_disk(here):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    Path("script.py").write_text(
        "import farm\nwith farm.Farm(farm.System('X', [[0.5]]), {'name': 'harmonic'}) as workers:\n"
        "    print(workers.submit([[0.5]]).result().energy)"
    )
    assert printed(here, "script.py", preexec_fn=limit) == "0.125\n"
    assert not list(Path("home/pesfarm").iterdir())


def test_a_run_goes_on_when_the_folder_cannot_be_made(here):
    Path("home").touch()
    assert "0.125" in printed(here, *small_job())


def test_a_vector_kernel_may_not_use_the_power_that_all_kernels_share():
    with pytest.raises(TypeError, match="product"):
        vector_kernel(lambda x: x**2)
