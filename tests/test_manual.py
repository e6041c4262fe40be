"""The manual's examples run, and its links lead somewhere."""

import ast
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from support import figures, warnings_page
from support.jobs import run, write_job
from support.programs import command, start_run

import farm
from farm.basics import papers
from farm.basics.warning_entries import ENTRIES, TRUST
from farm.runs.job_file import load_job

ROOT = Path(farm.__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def test_the_python_page_runs(capsys):
    exec("\n".join(blocks(ROOT / "docs/python.md", "python")[:-1]), {"__name__": "manual"})
    assert "-5.070" in capsys.readouterr().out.splitlines()[-1]


def test_the_worked_engine_plugs_in(here):
    page = ROOT / "docs/python.md"
    Path("tether.py").write_text(blocks(page, "python")[-1])
    Path("pyproject.toml").write_text(blocks(page, "toml")[-1])
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], check=True)
    zipfile.ZipFile(next(here.glob("dist/*.whl"))).extractall("site")
    engine = {"name": "tether", "energy_at_one_bohr": "0.5 hartree"}
    job = write_job({"system": {"geometry": "water.xyz"}, "engine": engine, "evaluate": {}})
    Path("tether.py").unlink()
    start_run(job, "local", 1, env={"PYTHONPATH": str(here / "site")}).finish()
    expected = 0.5 * (farm.System.read("water.xyz").positions ** 2).sum()
    assert farm.load("job-run").data["energies"] == pytest.approx([expected])


TASKS = "jobs", "beta", "isotopes", "rates", "monte-carlo", "trajectories", "surfaces", "cells"
TASKS += ("guides",)


def jobs_on(page):
    """Its first block, and every other that has a system."""
    first, *others = map(tomllib.loads, blocks(ROOT / f"docs/{page}.md", "toml"))
    return [first, *(tables for tables in others if "system" in tables)]


@pytest.mark.parametrize("page", [*TASKS, "levels"])
def test_a_page_opens_with_a_whole_job(page):
    for job in map(load_job, jobs_on(page)):
        assert job.driver_type(job).plan()


@pytest.mark.validate
@pytest.mark.parametrize("page", TASKS)
def test_its_jobs_run(page):
    for number, job in enumerate(jobs_on(page)):
        found = run(job, f"run{number}")
        print(page, number, *found.warnings)
        assert found.status == "finished"


@pytest.mark.slow
def test_the_plug_ins_pass_a_strict_type_checker(here):
    examples = blocks(ROOT / "docs/python.md", "python")[-2:]
    for name, text in zip(("relax", "tether"), examples, strict=True):
        Path(f"{name}.py").write_text(text)
    Path("wrong.py").write_text("import farm\n\nfarm.Absent\n")
    files = [str(here / f"{name}.py") for name in ("relax", "tether", "wrong")]
    done = subprocess.run([sys.executable, "-m", "mypy", *files], cwd=ROOT, capture_output=True)
    assert re.findall(rb"(\w+)\.py:\d+: error", done.stdout) == [b"wrong"], done.stdout


def test_every_public_name_is_on_the_python_page():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in farm.__all__ if not re.search(rf"[`.]{name}\b", page)] == []


def test_the_site_builds_with_its_links_its_search_and_its_equations(here):
    build = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", str(here / "site")]
    subprocess.run(build, cwd=ROOT, check=True)  # it fails on a broken link or anchor
    assert "ring polymer" in Path("site/search/search_index.json").read_text()
    assert Path("site/isotopes.html").read_text().count("<math") > 10
    for page in Path("site").glob("*.html"):
        prose = re.sub(r"<(code|script).*?</\1>", "", page.read_text(), flags=re.S)
        assert not re.search(r"\$|\\[a-z]{2}", prose), page  # what was not typeset


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_the_links_into_the_manual(name):
    for target, anchor in re.findall(
        r"\]\(([\w/.-]+)#?([\w-]*)\)", (ROOT / name).read_text("utf-8")
    ):
        assert (ROOT / target).is_file()
        assert (
            not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / target).read_text().lower()
        )


def test_the_page_of_warnings_and_the_source_name_the_same_ones():
    named = {
        node.args[0].value
        for folder in ("farm", "drivers")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "explained"
    }
    assert named == ENTRIES.keys()
    assert (ROOT / "docs/warnings.md").read_text(encoding="utf-8") == warnings_page.page()
    assert all(entry.level in TRUST and entry.remedy for entry in ENTRIES.values())
    assert "Can the result be trusted? No." in command("explain", "docs/warnings.md#drifting")
    with pytest.raises(farm.InputError, match="short-run"):
        command("explain", "shortrun")


def test_the_tables_of_figures_are_those_that_were_recorded():
    pages = [page.read_text(encoding="utf-8") for page in figures.PAGES]
    assert [*map(figures.built, figures.PAGES)] == pages
    assert re.findall(r"<!-- figures: (\S+) -->", "".join(pages)) == [*figures.tables()]
    assert figures.shown(-0.146823, 0.000996) == "-0.1468(10)"


def test_every_citation_has_its_bibtex_and_the_manual_has_the_same_dois():
    library = (ROOT / "farm/basics/references.bib").read_text(encoding="utf-8")
    (citation,) = papers.cite("shirts2008")
    assert citation.startswith("M. R. Shirts and J. D. Chodera, J. Chem. Phys. 129, 124105 (2008)")
    keys = re.findall(r"@article\{(\w+)", library)
    assert "\n\n".join(map(papers.bibtex, papers.cite(*keys))) == library.strip()
    for page in "isotopes", "beta", "rates", "monte-carlo", "trajectories", "surfaces", "guides":
        dois = re.findall(r"doi\.org/(\S+?)\)", (ROOT / f"docs/{page}.md").read_text("utf-8"))
        assert dois and all(doi in library for doi in dois), page
