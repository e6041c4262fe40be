"""Marsalek et al. (2014), error bars over many seeds, and i-PI."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.stats
from support import figures, paths, peer
from support.jobs import assert_within, example, model_job, pimd_job, run
from support.programs import need

import farm
from farm.chemistry import units

pytestmark = pytest.mark.validate
ORDERS = {
    "delta_a_primitive": 2,
    "delta_a_virial": 2,
    "delta_a_primitive_ti": 4,
    "delta_a_virial_ti": 4,
}
THERMOSTATS = {"nose-hoover": "Nosé\N{EN DASH}Hoover", "langevin": "Langevin"}
CLUSTERS = {"water-dimer": "(H₂O)₂", "zundel": "H₅O₂⁺", "hydroxide-water": "H₃O₂⁻"}


@pytest.mark.parametrize(("lambdas", "fourth"), [(1, -0.14650), (9, -0.14653)])
def test_table_1(lambdas, fourth):
    found = example("pimd-harmonic", pimd__lambdas=lambdas).results
    for key, order in ORDERS.items():
        figures.record("oscillator", f"`{key}`", f"Ours, {lambdas} λ", found[key])
        assert_within(found[key], fourth + (order == 2) * 0.00033, precision=1e-3)


@pytest.mark.parametrize("thermostat", THERMOSTATS)
@pytest.mark.parametrize(("beads", "second", "fourth"), [(16, -0.66929, -0.68433)])
def test_the_double_well(thermostat, beads, second, fourth):
    changes = {"pimd__beads": beads, "pimd__steps": 10**6, "pimd__thermostat": thermostat}
    found = example("pimd-double-well", pimd__respa=5, **changes).results
    for key in "delta_a_virial", "delta_a_virial_ti":
        figures.record("double-well", f"`{key}`, 16 beads", THERMOSTATS[thermostat], found[key])
    for key, order in ORDERS.items():
        assert_within(found[key], second if order == 2 else fourth, precision=4e-3)


def test_the_double_well_at_the_papers_settings():
    found = example("pimd-double-well").results["delta_a_virial_ti"]
    row = "`delta_a_virial_ti`, 64 beads"
    figures.record("double-well", row, THERMOSTATS["nose-hoover"], found)
    assert_within(found, -0.68503, precision=1e-3)


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_two_thirds_of_runs_fall_within_one_error_bar(thermostat):
    pimd = {
        "temperature": 1.0,
        "timestep": 0.01,
        "beads": 8,
        "equilibration": 1000,
        "steps": 40_000,
    }
    job = model_job("double-well", pimd=pimd | {"final_masses": [2.0], "thermostat": thermostat})
    seeds = 3000  # 300 leave the share uncertain by 2.7%, which cannot tell 68% from 61%
    runs = []
    for seed in range(seeds):
        runs.append(run(job, seed=seed).results)
        shutil.rmtree("run")
    for key, order in ORDERS.items():
        masses = [2 / (1 + (1 - at) * (np.sqrt(2) - 1)) ** 2 for at in (0.499, 0.501)]
        exact = (
            np.diff([paths.free_energy("double-well", m, 1.0, 8, order) for m in masses]) / 0.002
        )
        values, errors = np.array([found[key][:2] for found in runs]).T
        share = np.mean(abs(values - exact) < errors)
        size = np.sqrt(np.mean(errors**2) / np.mean((values - exact) ** 2))
        print(f"\n{thermostat} {key}: {share:.1%}; the error bar is {size:.3f} of the true error")
        assert share == pytest.approx(0.683, abs=3 * np.sqrt(0.683 * 0.317 / seeds))
        assert size == pytest.approx(1, abs=3 / np.sqrt(2 * seeds))
    row = f"`pimd`: a double well at 8 beads, {THERMOSTATS[thermostat]}"
    figures.record_coverage(row, (values - exact) / errors)


def test_the_kinetic_energy_of_water_agrees_with_i_pi():
    job = pimd_job({"name": "qtip4pf"}, beads=16, substitute={}, lambdas=1, steps=400_000)
    ours = run(job, pimd__equilibration=2000).results["kinetic_energy"]
    xml = peer.write_input("water.xyz", farm.System.read("water.xyz").masses, 16, 42_000)
    subprocess.run([need("i-pi"), xml], check=True, capture_output=True)
    blocks = np.loadtxt("ipi.out")[-40_000:, 1].reshape(40, -1).mean(axis=1) / units.KCAL_PER_MOL
    error = blocks.std(ddof=1) / np.sqrt(40)
    figures.record("i-pi", "Kinetic, one molecule at 16 beads", "Ours", ours)
    figures.record("i-pi", "Kinetic, one molecule at 16 beads", "i-PI", (blocks.mean(), error))
    assert_within(ours._replace(error=np.hypot(ours.error, error)), blocks.mean(), precision=0.04)


@pytest.mark.parametrize(
    ("geometry", "value"),
    [("water-dimer", -8.894), ("zundel", -10.547), ("hydroxide-water", -5.882)],
)
def test_the_thermochemistry_row_of_table_2(geometry, value):
    found = example("harmonic-dimer", system__geometry=f"{geometry}.xyz")
    ours = found.results["delta_a"].value
    figures.record("clusters", f"{CLUSTERS[geometry]}, H to D", "Harmonic, ours", f"{ours:.4f}")
    assert ours == pytest.approx(value, abs=0.001)


@pytest.mark.parametrize(("geometry", "gain"), [("water-dimer", 136), ("zundel", 74)])
def test_a_guide_gives_the_full_result_for_far_fewer_evaluations(geometry, gain):
    usual = {"beads": 16, "lambdas": 1, "timestep": "0.5 fs", "equilibration": 1000}
    job = pimd_job({"name": "xtb"}, f"{geometry}.xyz", wall="distance(1, 4) < 5", **usual)

    def measured(out, **changes):
        """The result, and the evaluations that an error bar of 1 would take."""
        found = run(job, out, farm__cache=False, **changes)
        result, computed = found.results["delta_a"], found.summary["farm"]["computed"]
        print(f"\n{geometry} {out}: {result} for {computed}", found.results.get("guide_mismatch"))
        print(*found.warnings, sep="\n")
        return result, computed * result.error**2

    guide = {"guide": {"name": "forcefield"}, "pimd__steps": 200_000, "pimd__correct_every": 500}
    # A reweighted error bar varies twofold between seeds, so a few runs cannot give the gain.
    runs, costs = zip(
        *(measured(f"reweight-{seed}", seed=seed, **guide) for seed in range(1, 19)), strict=True
    )
    values, errors = np.array([own[:2] for own in runs]).T
    error, cost = np.sqrt(np.mean(errors**2)), np.mean(costs)
    print(f"mean {values.mean():.3f}; scatter {values.std(ddof=1):.3f}; error bar {error:.3f}")
    lowest, highest = scipy.stats.chi2.interval(0.997, len(runs) - 1)
    assert lowest < len(runs) * values.var() / error**2 < highest
    guided = runs[0]._replace(value=values.mean(), error=error / np.sqrt(len(runs)))
    other, other_cost = measured(
        "contract", **guide | {"pimd__steps": 50_000}, pimd__guided="contract"
    )
    full, full_cost = measured("full", pimd__steps=6000, pimd__replicas=2, seed=2)
    assert guided.value == pytest.approx(full.value, rel=0.01)
    assert_within(guided._replace(error=np.hypot(guided.error, full.error)), full.value)
    for column, figure in {
        "No guide": full,
        '`"reweight"`': (values.mean(), error),
        "Its gain": f"{full_cost / cost:.0f}",
        '`"contract"`': other,
        "That gain": f"{full_cost / other_cost:.0f}",
    }.items():
        figures.record("force-field", CLUSTERS[geometry], column, figure)
    # The gain is a ratio of two variances, each of which is known to about 25%.
    assert full_cost / cost == pytest.approx(gain, rel=0.35) and cost < other_cost
