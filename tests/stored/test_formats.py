"""What earlier releases stored still opens. Each archive holds job files and their run folders.

An archive is never made again: a new format adds one.
"""

import shutil
from pathlib import Path

import pytest
from support.browser import shown_in_a_browser
from support.jobs import assert_same, run
from support.programs import command

import farm

LONGER = {
    "pimd": {"pimd__steps": 60},
    "guided": {"pimd__steps": 60},
    "pimc": {"pimc__steps": 60},
    "mc": {"mc__steps": 60},
    "qct": {"qct__duration": "15 fs"},
    "imls": {"imls__points": 60},
}


@pytest.fixture(
    autouse=True, params=sorted(Path(__file__).parent.glob("format-*.xz")), ids=lambda p: p.name
)
def unpacked(request, here):
    shutil.unpack_archive(request.param, filter="data")


@pytest.mark.parametrize("name", ["evaluate", "harmonic", *LONGER])
def test_a_run_folder_opens_and_resumes_from_its_checkpoint(name):
    stored = farm.load(name)
    arrays = set(stored.data)
    again = run(f"{name}.toml", name, farm__cache=False)
    assert again.summary["farm"]["computed"] == 0 and arrays <= set(again.data)
    assert_same(again, stored.results)
    if name in LONGER:
        longer = run(f"{name}.toml", name, **LONGER[name]).summary
        assert 0 < longer["farm"]["computed"] < 0.6 * stored.summary["farm"]["computed"]


@pytest.mark.parametrize("name", ["on-guide", "on-surface"])
def test_a_fitted_model_gives_the_same_energy_and_gradient(name):
    found, stored = run(f"{name}.toml"), farm.load(name)
    assert_same(found, stored.results)
    assert found.data["gradients"] == pytest.approx(stored.data["gradients"], abs=1e-8)


@pytest.mark.parametrize("has_index", [True, False])
def test_a_cache_answers(has_index):
    if not has_index:
        next(Path("evaluate/cache").glob("*.idx")).unlink()
    found = run("evaluate.toml", farm__cache="evaluate/cache")
    assert found.summary["farm"]["cache_hits"] == 1
    assert_same(found, farm.load("evaluate").results)


@pytest.mark.slow_for(
    "format-1.tar.xz-evaluate", "format-1.tar.xz-harmonic", "format-1.tar.xz-pimc"
)
@pytest.mark.parametrize("name", ["evaluate", "harmonic", "pimc", "mc", "qct", "imls"])
def test_each_drivers_report_is_rebuilt_and_opens_in_a_browser(name):
    command("report", name)
    page = shown_in_a_browser(Path(name, "report.html"))
    assert all(result in page for result in farm.load(name).results)
    assert page.count("<img ") == page.count('src="data:image/png') > 0
