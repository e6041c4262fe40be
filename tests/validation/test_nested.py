"""Iftimie et al. (2000)."""

from pathlib import Path

import numpy as np
import pytest
from support import figures
from support.jobs import assert_as_stated, assert_within, example, python_engine, run

import farm

pytestmark = pytest.mark.validate
METHANOL_AMMONIA = """10

C -1.45 0.36 0.00
O -0.55 -0.73 0.00
H 0.35 -0.37 0.00
H -2.46 -0.06 0.00
H -1.34 0.99 0.89
H -1.34 0.99 -0.89
N 2.17 0.16 0.00
H 2.30 1.17 0.00
H 2.65 -0.21 0.82
H 2.65 -0.21 -0.82
"""


def test_formic_acid_water_beats_plain_metropolis_a_hundredfold():
    nested = example("mc-formic-acid-water").results
    for row, figure in {
        "Acceptance": f"{nested['acceptance'].value:.0%}",
        "τ of ξ, in steps": nested["tau_xi"],
        "τ of η, in steps": nested["tau_eta"],
        "Isomerisation, 10¹⁰ per s": np.divide(nested["rate_isomerization"][:2], 1e10),
        "Dissociation, 10¹⁰ per s": np.divide(nested["rate_dissociation"][:2], 1e10),
    }.items():
        figures.record("formic-acid-water", row, "xTB", figure)
    assert nested["acceptance"].value == pytest.approx(0.87, abs=0.02)
    assert_as_stated(nested["rate_isomerization"], 204e10, 8e10)
    assert_as_stated(nested["rate_dissociation"], 1.00e10, 0.11e10)
    job = {"system": {"geometry": "formic-acid-water.xyz"}, "engine": {"name": "xtb"}}
    job["coordinates"] = {"xi": "distance(5, 6) - distance(5, 8)", "eta": "distance(2, 7)"}
    job["mc"] = {"temperature": "300 K", "chains": 4, "equilibration": 2000, "wall": "eta < 8"}
    plain = run(job, "plain", mc__steps=20_000, farm__cache=False).results
    print(plain)
    for name in ("xi", "eta"):
        assert nested[f"tau_{name}"].value < min(1, plain[f"tau_{name}"].value / 100)
    # A plain chain hardly ever dissociates in so few steps, so only the bound complexes compare.
    means = []
    for folder in ("run", "plain"):
        eta = farm.load(folder).data["samples"]["coordinates"]["eta"]
        blocks = [block[block < 4.5].mean() for block in np.split(eta, 20)]
        means.append((np.mean(blocks), np.std(blocks, ddof=1) / np.sqrt(20)))
    (ours, error), (theirs, their_error) = means
    assert_within(farm.Value(ours, np.hypot(error, their_error)), theirs, precision=0.03)


@pytest.mark.parametrize(
    ("geometry", "distance", "acceptance"),
    [
        ("methanol-ammonia.xyz", "distance(2, 7)", 0.86),
        (
            "lithium-water.xyz",
            "max(distance(1, 2), distance(1, 5), distance(1, 8), distance(1, 11))",
            0.88,
        ),
    ],
)
def test_other_clusters_need_no_parameters(geometry, distance, acceptance):
    Path("methanol-ammonia.xyz").write_text(METHANOL_AMMONIA)
    job = {
        "system": {"geometry": geometry},
        "engine": {"name": "xtb"},
        "guide": {"name": "forcefield"},
    }
    job["coordinates"] = {"r": distance}
    found = run(
        job,
        mc={
            "temperature": "300 K",
            "chains": 2,
            "equilibration": 100,
            "steps": 400,
            "wall": "r < 6",
        },
    )
    print(f"\n{geometry}: {found.results} {found.warnings}")
    assert found.results["acceptance"].value == pytest.approx(acceptance, abs=0.035)  # 3 sigma


def test_one_chain_on_eight_workers_nears_the_ideal_gain():
    seconds, steps = 0.2, 700
    job = {"system": {"geometry": "water.xyz"}, "engine": python_engine("timed", seconds=seconds)}
    job["mc"] = {"temperature": "300 K", "equilibration": 100, "steps": steps - 100}
    ahead = run(job, farm__workers=8)
    assert ahead.results == run(job, "serial", engine=python_engine(), farm__workers=1).results
    passing = ahead.results["acceptance"].value
    branches = [1.0]
    for _ in range(7):  # the eight likeliest nodes of the tree
        branches = [1.0, *(share * own for own in branches for share in (passing, 1 - passing))]
    ideal, cost = sum(sorted(branches)[-8:]), ahead.summary["farm"]
    gain = steps * seconds / cost["farm_seconds"]
    print(f"\nacceptance {passing}: gain {gain:.2f} of {ideal:.2f}; {cost}")
    assert gain > 0.85 * ideal


def record_rates(row, results, name):
    figures.record("transmission", row, "κ", results[f"transmission_{name}"])
    for column, key in ("Transition-state rate", "rate"), ("Corrected rate", "corrected_rate"):
        figures.record("transmission", row, column, np.divide(results[f"{key}_{name}"][:2], 1e8))


def test_the_corrected_rate_does_not_depend_on_the_surface():
    found = example("mc-transmission").results
    record_rates("Malonaldehyde, at the top", found, "top")
    record_rates("Malonaldehyde, 0.15 Å aside", found, "displaced")
    assert found["rate_displaced"].value > 1.6 * found["rate_top"].value
    assert_as_stated(found["transmission_top"], 0.91, 0.024)
    top, displaced = (found[f"corrected_rate_{name}"] for name in ("top", "displaced"))
    assert_as_stated(top, 2.9e10, 0.3e10)
    assert_as_stated(displaced, *top[:2])


def test_the_double_proton_transfer_joins_two_equal_wells():
    found = example("mc-formic-acid-dimer")
    record_rates("Formic acid dimer", found.results, "forward")
    assert_within(found.results["mean_transfer"], 0, errors=3, precision=0.2)  # a well is at 0.7
    assert_as_stated(found.results["corrected_rate_forward"], 1.2e8, 0.2e8)
    assert found.warnings == []
