import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from drivers import examples

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")
pytest.register_assert_rewrite("support")

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the tests start hundreds of interpreters
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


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
