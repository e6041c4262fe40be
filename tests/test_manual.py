"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

import farm
from farm.inputs.job import load_job

ROOT = Path(farm.__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def test_the_python_page_runs(capsys):
    exec("\n".join(blocks(ROOT / "docs/python.md", "python")), {"__name__": "manual"})
    assert "-5.070" in capsys.readouterr().out.splitlines()[-1]


def test_the_first_job_is_valid():
    assert load_job(tomllib.loads(blocks(ROOT / "docs/jobs.md", "toml")[0])).driver_name == "pimd"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w/.-]+\.md)#?([\w-]*)\)", page.read_text("utf-8")):
        text = (page.parent / target).read_text("utf-8").lower()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text
