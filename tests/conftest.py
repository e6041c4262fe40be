import fcntl
import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from drivers import examples
from farm.cli import YOUNG_OBJECTS

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")
pytest.register_assert_rewrite("support")

gc.set_threshold(YOUNG_OBJECTS)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the tests start hundreds of interpreters
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for marker in item.iter_markers("slow_for"):
            if item.callspec.id in marker.args:
                item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """Every test works in its own folder, with the example geometries and the test potential."""
    folder = tmp_path / "work"
    folder.mkdir()
    for path in [
        *Path(examples.__path__[0]).glob("*.xyz"),
        Path(__file__).parent / "support/pes.py",
    ]:
        shutil.copy(path, folder)
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture(autouse=True, scope="session")
def compile_each_kernel_once(tmp_path_factory):
    """A runner waits for another that is compiling the same kernel, and then loads its code."""
    from numba.core.dispatcher import Dispatcher  # late, so that NumPy sees the setting above

    folder, original = tmp_path_factory.getbasetemp().parent, Dispatcher.compile

    def compile_in_turn(self, signature):
        if not os.environ.get("PYTEST_XDIST_WORKER") or self.__module__.startswith("numba"):
            return original(self, signature)
        with open(folder / f"{self.__module__}.{self.__name__}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return original(self, signature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dispatcher, "compile", compile_in_turn)
        yield
