from pathlib import Path

import numpy as np
import pytest
from ase.thermochemistry import IdealGasThermo
from support.jobs import model_job, pimd_job, python_engine, run
from support.programs import command

import drivers
import farm
from farm.chemistry.units import DALTON, EV, KCAL_PER_MOL, KELVIN, WAVENUMBER


def harmonic(atoms, engine, out="run", **table):
    Path("start.xyz").write_text(f"{atoms.count(';') + 1}\n\n" + atoms.replace(";", "\n"))
    table = {"temperature": "300 K", "substitute": {"H": "D"}} | table
    return run({"system": {"geometry": "start.xyz"}, "engine": engine, "harmonic": table}, out)


@pytest.mark.parametrize(
    ("atoms", "shape", "swap", "mass"),
    [
        ("O 0 0 0; H 0 .8 .6; H 0 -.7 .6", "nonlinear", {"2": "D"}, 2.01410178),
        ("C .6 .6 .6; H 0 0 0; N 1.3 1.3 1.3", "linear", {"H": "T"}, 3.01604928),
        ("H 0 0 0; Li 0 0 1.7", "linear", {"Li": "Li6"}, 6.01512289),
        ("He 0 0 0", "monatomic", {"He": "He3"}, 3.01602932),
    ],
)
def test_the_free_energy_agrees_with_ases_thermochemistry(atoms, shape, swap, mass):
    found = harmonic(atoms, {"name": "xtb"}, substitute=swap)
    minimum = farm.System.read("run/minimum.xyz")
    before, after, energies = minimum.masses / DALTON, minimum.masses / DALTON, []
    after[min(1, len(after) - 1)] = mass
    for masses, key in ((before, "frequencies"), (after, "frequencies_substituted")):
        molecule = minimum.to_atoms()
        molecule.set_masses(masses)
        quanta = np.array(found.results[key].value) * WAVENUMBER / EV
        gas = IdealGasThermo(quanta, shape, atoms=molecule, symmetrynumber=1, spin=0)
        energies.append(gas.get_gibbs_energy(300, 1e5, verbose=False) * EV / KCAL_PER_MOL)
    assert found.results["delta_a"].value == pytest.approx(energies[1] - energies[0], abs=1e-4)
    assert found.warnings == []


def test_a_morse_bond_has_its_exact_frequency():
    found = harmonic("H 0 0 0; H 0 .5 .5", python_engine()).results
    exact = np.sqrt(2 * 0.1 / (1.00782503 * DALTON / 2)) / WAVENUMBER
    assert found["frequencies"].value == pytest.approx([exact], rel=1e-4)


def test_a_model_has_no_rigid_motions():
    table = {"temperature": 0.1, "final_masses": [2.0]}
    found = run(model_job("harmonic", harmonic=table)).results
    assert found["delta_a"].value == pytest.approx(-0.146527, abs=1e-6)


def test_a_saddle_point_is_reported():
    found = harmonic("O 0 0 0; H 0 0 .95; H 0 0 -.95", {"name": "xtb"})
    assert np.sum(np.array(found.results["frequencies"].value) < 0) == 2
    assert "imaginary" in found.warnings[0]


def test_the_fractionation_factor_favours_the_stiffer_site():
    stiff = harmonic("H 0 0 0; F 0 0 1", python_engine(depth=0.2), "stiff")
    soft = harmonic("H 0 0 0; F 0 0 1", python_engine(depth=0.1), "soft")
    gap = (soft.results["delta_a"].value - stiff.results["delta_a"].value) * KCAL_PER_MOL
    found = drivers.fractionation(stiff, soft).results
    assert 1 < found["alpha"].value == pytest.approx(np.exp(gap / (300 * KELVIN)))
    assert f"{found['1000_ln_alpha'].value:.3f}"[:-1] in command("fractionation", "stiff", "soft")
    sampled = run(pimd_job(substitute={"2": "D"}))
    error = sampled.results["delta_a"].error * KCAL_PER_MOL / (300 * KELVIN)
    found = drivers.fractionation(sampled, soft).results
    assert found["1000_ln_alpha"].error == pytest.approx(1000 * error)
    finer = run(pimd_job(substitute={"2": "D"}, beads=8), "finer")
    assert "differ in their beads," in drivers.fractionation(sampled, finer).warnings[-1]
    with pytest.raises(farm.InputError, match="temperatures"):
        drivers.fractionation(run(pimd_job(temperature="200 K"), "cold"), soft)


def test_the_fractionation_factor_is_for_one_atom():
    both = harmonic("H 0 0 0; H 0 0 1", python_engine(), "both")
    one = harmonic("H 0 0 0; H 0 0 1", python_engine(), "one", substitute={"1": "D"})
    gap = one.results["delta_a"].value - both.results["delta_a"].value / 2
    found = drivers.fractionation(both, one)
    assert found.results["alpha"].value == pytest.approx(np.exp(gap * KCAL_PER_MOL / 300 / KELVIN))
    assert "geometric mean" in found.warnings[-1]
