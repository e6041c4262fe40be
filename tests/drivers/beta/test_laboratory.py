"""What the laboratory sees beside the potential energy surface, and what it reports."""

from pathlib import Path

import numpy as np
import pytest
from support import diatomic
from support.jobs import assert_within, run
from support.programs import command

import drivers
import farm
from drivers.common.isotopes.nuclear_spin import RotatingMolecule
from drivers.common.structure.vibrations import principal_moments
from farm.chemistry.units import KELVIN
from farm.report.sentences import description, driver_of
from farm.runs.job_file import load_job
from farm.runs.runner import execute


def answer(found):
    return " ".join(description(found, driver_of(found)).answers)


def test_the_exchange_of_nuclei_agrees_with_sums_over_ortho_and_para_levels():
    job = diatomic.beta_job(temperatures="70 K", substitute={"H": "D"}, precision="60 permil")
    job["engine"] = diatomic.surface(atoms="\nH 0 0 0\nH 0 0 1.06")
    found = run(job, beta__clumped={"DD": [1, 2]}, beta__beads=16, beta__max_steps=4000)

    def change(isotope, spin_weights):
        with_spin = diatomic.ln_partition(isotope, isotope, 70, spin_weights)
        return 1000 * (with_spin - diatomic.ln_partition(isotope, isotope, 70))

    light, heavy = change("H", (2 / 4, 6 / 4)), change("D", (12 / 9, 6 / 9))
    assert light < -50
    assert found.results["exchange_ln_beta_H"].value == pytest.approx([-light], rel=0.005)
    assert found.results["exchange_clumped_DD"].value == pytest.approx([light + heavy], rel=0.005)
    constant = np.exp(found.results["clumped_DD"].value[0] / 1000) / 4  # 2 HD = H2 + D2
    assert found.results["exchange_constant_DD"].value == pytest.approx([constant])
    assert "exchange of identical nuclei makes up" in answer(found)


def test_the_rotor_agrees_with_the_lowest_levels_of_ortho_and_para_water():
    water = farm.System.read("water.xyz")
    a, b, c = 1 / (2 * principal_moments(water.positions, water.masses)[0])
    ortho = [(1, b + c), (1, a + b), (2, 4 * c + a + b), (2, 4 * a + b + c)]
    root = np.sqrt((b - c) ** 2 + (a - c) * (a - b))
    para = [
        (0, 0),
        (1, a + c),
        (2, 4 * b + a + c),
        *((2, 2 * (a + b + c + s * root)) for s in (1, -1)),
    ]
    temperature = 8 * KELVIN
    sums = [sum((2 * j + 1) * np.exp(-e / temperature) for j, e in kind) for kind in (para, ortho)]
    exact = np.log((sums[0] + 3 * sums[1]) / (2 * sum(sums)))
    rotor = RotatingMolecule(water, None)
    assert rotor.ln_factor(water.masses, temperature) == pytest.approx(exact, abs=1e-6)
    assert rotor.ln_factor(water.masses, 300 * KELVIN) == 0


def test_the_exponent_of_a_third_isotope_and_the_dboc_of_a_fitted_surface():
    job = diatomic.beta_job(substitute={"O": "O18"}, third_isotope={"O": "O17"})
    found = run(job, beta__precision="0.2 permil")
    plain, o17, o18 = (diatomic.ln_partition(name, "H", 500) for name in ("O", "O17", "O18"))
    assert_within(found.results["exponent_O"], (o17 - plain) / (o18 - plain), precision=1e-4)
    assert "unknown" in answer(found) and "dboc_ln_beta_O" not in found.results

    corrected = run(job, beta__precision="0.2 permil", beta__dboc="HF/6-31G")
    change = np.subtract(corrected.results["ln_beta_O"].value, found.results["ln_beta_O"].value)
    assert corrected.results["dboc_ln_beta_O"].value == pytest.approx(change)
    assert 0.1 < abs(change[0]) < 5 and "Born-Oppenheimer correction makes up" in answer(corrected)


@pytest.mark.slow
def test_no_time_left_is_given_during_the_dboc_whose_cost_is_unknown():
    job = diatomic.beta_job(substitute={"O": "O18"}, precision="1 permil", dboc="CCSD/cc-pVDZ")
    seen = []
    execute(load_job(job), Path("run"), watch=lambda summary: seen.append(summary["progress"]))
    during = [progress["seconds_left"] for progress in seen if "DBOC" in progress["stage"]]
    assert set(during) == {None}


@pytest.mark.slow
def test_the_dboc_is_farmed_by_default_beside_an_engine_with_a_wavefunction():
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    job = {
        "system": {"geometry": "h2.xyz"},
        "engine": {"name": "pyscf", "method": "hf", "basis": "cc-pVDZ"},
        "guide": {"name": "learned", "training_points": 30},
        "beta": {"temperatures": "900 K", "substitute": {"H": "D"}, "precision": "5 permil"},
    }
    # Half of 99.4 per cm, less the atom's 59.7, is halved by D. The minimum's bond is 1% longer.
    expected = 1000 * (49.7 - 59.7) / 2 / (0.69503 * 900)
    assert run(job).results["dboc_ln_beta_H"].value == pytest.approx([expected], abs=0.2)
    assert "dboc_ln_beta_H" not in run(job, beta__dboc=False).results


@pytest.mark.slow
def test_site_preference_delta_47_and_an_exchange_constant():
    Path("n2o.xyz").write_text("3\n\nN 0 0 -1.13\nN 0 0 0\nO 0 0 1.19\n")
    job = {"engine": {"name": "xtb"}, "guide": {"name": "learned"}}
    beta = {"temperatures": "500 K", "precision": "0.5 permil", "substitute": {"O": "O18"}}
    n2o = job | {"system": {"geometry": "n2o.xyz"}, "beta": beta}
    first = run(n2o, "n2o", beta__substitute={"N": "N15", "O": "O18"})
    terminal, central, _ = first.results["ln_beta_by_atom"].value[0]
    assert first.results["site_preference_N"].value == pytest.approx([central - terminal])

    co2 = job | {"system": {"geometry": "carbon-dioxide.xyz"}, "beta": beta}
    isotopes = {"C": "C13", "O": "O18"}
    second = run(co2, "co2", beta__substitute=isotopes, beta__clumped={"CO": [1, 2]})
    # 13C18O16O is 96.9% of mass 47, and its own share of masses 45 and 46 takes another 1.3% off.
    share = second.results["delta_47"].value[0] / second.results["clumped_CO"].value[0]
    assert 0.955 < share < 0.985
    found = drivers.fractionation(second, first, element="O").results
    assert found["exchange_constant"].value == pytest.approx(np.multiply(2, found["alpha"].value))
    assert "level of theory is unknown" in command("fractionation", "co2", "n2o", "--element", "O")


def test_the_answer_for_mercury_names_what_it_lacks():
    job = diatomic.beta_job(temperatures="900 K", substitute={"Hg": "Hg198"}, precision="5 permil")
    job["engine"] = diatomic.surface(atoms="charge=1\nHg 0 0 0\nH 0 0 1.06")
    assert "nuclear volume effect" in answer(run(job))
