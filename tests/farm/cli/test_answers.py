"""A run's answer and its verdict, in the terminal and on its page."""

import re
from pathlib import Path

import pytest
from support.jobs import pimd_job, run, write_job
from support.programs import command

import farm
from farm import Description
from farm.basics.advice import explained
from farm.report.sentences import description, driver_of, methods, verdict

HARMONIC = {
    "system": {"geometry": "water.xyz"},
    "engine": {"name": "qtip4pf"},
    "harmonic": {"temperature": "300 K", "substitute": {"2": "D"}},
}


def test_the_answer_comes_first_and_the_raw_keys_last():
    shown = command("run", write_job(pimd_job({"name": "qtip4pf"})))
    page, delta = Path("job-run/report.html").read_text(), farm.load("job-run").results["delta_a"]
    answer = f"The free energy of replacing every H by D in H2O at 300 K is {delta.value:.1f}"[:-1]
    start = [answer, "This result should not be trusted", "Too few beads"]
    ends = [("pesfarm explain", "Cost"), ("What to change", "geometry of H2O", "Cost", "@article")]
    for text, end in zip((shown, page), ends, strict=True):
        assert re.search(
            ".*".join(map(re.escape, [*start, *end])), text.split("delta_a_primitive")[0], re.S
        )
    assert "with 4 beads" in page and "q-TIP4P/F model" in page and "10.1021/ct400911m" in page


def test_the_methods_name_the_functional_that_ran_and_whole_counts():
    found = run(pimd_job({"name": "qtip4pf"}, steps=1e2))
    engine = {"name": "pyscf", "method": "b3lyp", "basis": "sto-3g", "solvent": 78.4}
    found.summary["job"]["engine"] = engine | {"options": {"xc": "pbe0"}}
    text = methods(found, description(found, driver_of(found)).methods)
    assert "100 steps" in text and "that of pbe0 " in text and "dielectric constant 78.4" in text


def test_the_worst_warning_decides_the_verdict():
    found = run(HARMONIC)
    assert "of replacing atom 2 by D in H2O" in command("status", "run")
    for warning, level in (
        (explained("workers-lost", "Lost."), "Yes"),
        ("A plug-in's own.", "In part"),
        (explained("short-run", "Short."), "Not yet"),
        (explained("drifting", "Drifts."), "No"),
        (explained("geometric-mean", "Several."), "No"),
    ):
        found.warnings.append(warning)
        assert verdict(found, Description([]))[0] == level
    found.warnings, found.status = [], "stopped"
    assert verdict(found, Description([])) == (
        "Not yet",
        "This run is not finished: it is stopped.",
    )


@pytest.mark.parametrize(
    ("symbols", "charge", "formula"),
    [("H N H H", 0, "NH3"), ("O O C O Ca", 0, "CaCO3"), ("O S O O O", -2, "SO4(2-)")],
)
def test_formulae(symbols, charge, formula):
    positions = [[3.0 * n, 0, 0] for n in range(len(symbols.split()))]
    assert farm.System(symbols.split(), positions, charge=charge).formula == formula
