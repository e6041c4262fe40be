"""Saddle points, the proof of what they join, and harmonic theory."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units as ase_units
from ase.thermochemistry import IdealGasThermo
from support.jobs import run
from support.reactions import AMMONIA, INVERTED, xtb_job, xyz

import farm
from drivers.rate.electronic import degeneracy_ratio
from drivers.rate.reaction import Reaction
from farm.chemistry.units import EV, KELVIN
from farm.runs.job_file import load_job

HCN, HNC = "H 0 0 -1.06; C 0 0 0; N 0 0 1.15", "H 0 0 2.17; C 0 0 0; N 0 0 1.17"
HOOH = "O 0 .72 0; O 0 -.72 0; H .8 .9 .5; H -.8 -.9 .5"
FORMALDEHYDE = "C 0 0 0; O 0 0 1.2; H 0 .94 -.58; H 0 -.94 -.58"


def free_energy(point, symbols, geometry, sigma, kelvin, masses=None):
    """In eV, by ASE, from a run's stationary point."""
    atoms = ase.Atoms(symbols, point["positions"] * ase_units.Bohr)
    atoms.set_masses("most_common" if masses is None else masses)
    roots = np.sqrt(atoms.get_masses() * ase_units._amu / ase_units._me).repeat(3)
    squares = np.linalg.eigvalsh(point["hessian"] / np.outer(roots, roots))
    count = 3 * len(atoms) - (5 if geometry == "linear" else 6) - (squares[0] < -1e-6)
    thermo = IdealGasThermo(
        np.sqrt(squares[-count:]) / EV,
        geometry,
        point["energy"] / EV,
        symmetrynumber=sigma,
        spin=0,
        atoms=atoms,
        vib_selection="all",
    )
    return thermo.get_gibbs_energy(kelvin, 1e5, verbose=False)


def test_a_linear_reactant_agrees_with_ases_thermochemistry():
    found = run(xtb_job(HCN, product=HNC, temperatures="1000 K", isotopes={"D": {"H": "D"}}))
    rates = []
    for masses in None, [2.0141018, 12, 14.003074]:
        top = free_energy(found.data["saddle"], "HCN", "nonlinear", 1, 1000, masses)
        well = free_energy(found.data["reactant"], "HCN", "linear", 1, 1000, masses)
        per_second = ase_units._k * 1000 / ase_units._hplanck
        rates.append(per_second * np.exp((well - top) / (1000 * ase_units.kB)))
    assert found.results["rate"].value == pytest.approx([rates[0]], rel=1e-3)
    assert found.results["kie_D"].value == pytest.approx([rates[0] / rates[1]], rel=1e-3)
    assert found.results["reaction"].value == "breaks the bond H1-C2 and forms the bond H1-N3"
    energies = [frame.get_potential_energy() for frame in ase.io.read("run/path.xyz", ":")]
    assert max(energies) == pytest.approx(found.data["saddle"]["energy"] / EV)


def test_paths_are_counted_and_a_conformer_on_the_way_is_named():
    """Either hydrogen may move, and it arrives at the trans form of hydroxycarbene."""
    cis = "C 0 0 0; O 0 0 1.3; H 0 -.88 1.72; H 0 -1.08 -.3"
    found = run(xtb_job(FORMALDEHYDE, product=cis, isotopes={"D": {"3": "D"}, "D2": {"H": "D"}}))
    results = found.results
    assert [results[f"paths{name}"].value for name in ("", "_D", "_D2")] == [2, 1, 2]
    assert results["kie_D"].value == pytest.approx(np.multiply(2, results["kie_per_path_D"].value))
    assert "a minimum lies between" in found.warnings[0]


def test_an_inversion_has_one_path_although_its_saddle_point_has_twice_the_symmetry():
    results = run(xtb_job(AMMONIA, product=INVERTED, isotopes={"N": {"N": "N15"}})).results
    assert results["paths"].value == 1 and 1 < results["kie_N"].value[0] < 1.01


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ((HOOH, {"saddle": "O 0 .72 0; O 0 -.72 0; H .1 .95 .93; H -.1 -.95 .93"}), "a torsion"),
        (
            (
                HCN,
                {
                    "product": HCN.replace("-1.06", "-1.2"),
                    "saddle": "H 1.1 0 .4; C 0 0 0; N 0 0 1.2",
                },
            ),
            "another minimum",
        ),
        ((HCN, {"product": HCN.replace("-1.06", "-1.2")}), "no barrier"),
    ],
    ids=["torsion", "between", "none"],
)
def test_a_saddle_point_of_another_reaction_is_refused(job, message):
    with pytest.raises(farm.RunError, match=message):
        run(xtb_job(job[0], **job[1]))


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ({}, "give the product"),
        ({"product": HCN}, "reactant's own geometry"),
        ({"product": "C 0 0 0; N 0 0 1.17; H 0 0 2.17"}, "in the same order: H C N"),
        ({"product": HNC, "method": "instanton"}, 'name = "learned"'),
        (
            {"product": HNC, "isotopes": {"D": {"2": "D"}}},
            "rate.isotopes.D: D is not an isotope of C",
        ),
        ({"product": HNC, "isotopes": {"harmonic_D": {"1": "D"}}}, "another result"),
        ({"product": HNC, "temperatures": ["300 K", "300 K"]}, "listed twice"),
        ({"product": HNC, "precision": "120 %"}, "between 0 and 100"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(rate, message):
    with pytest.raises(farm.InputError, match=message):
        run(xtb_job(HCN, **rate))
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("atoms", "multiplicity", "expected"),
    [
        ("H 0 0 0; H 0 0 .74; H 0 0 5", 2, 1.0),
        ("H 0 0 0; H 0 0 .74; O 0 0 5; H 0 0 6", 2, 2 / (4 * np.cosh(69.6 / 208.51))),
        ("O 0 0 0; O 0 0 1.2; H 0 0 5", 2, 2 / 6),
        ("H 0 0 0; N 0 0 5; H 0 1 5.3; H 0 -1 5.3", 3, 3 / 4),
    ],
)
def test_the_electronic_states_of_two_reactants(atoms, multiplicity, expected):
    job = xtb_job(atoms, saddle=atoms)
    job = load_job(job, {"system.multiplicity": multiplicity})
    ratio = degeneracy_ratio(Reaction(job, job.settings), 300 * KELVIN)
    assert ratio == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_rate_does_not_depend_on_the_reactants_conformer():
    """Formic acid loses carbon monoxide. The cis form has under 1% of the molecules."""
    top = "C 0 .75 0; O 1.15 .6 0; O -1.2 -.5 0; H -1.1 1.0 0; H -1.6 -.7 .85"
    core = "C 0 .42 0; O 1.16 .11 0; O -1.03 -.44 0; H -.38 1.45 0; "
    trans, cis = (
        run(xtb_job(core + last, saddle=top, temperatures="600 K"), name)
        for name, last in (("trans", "H -.65 -1.34 0"), ("cis", "H -1.87 .04 0"))
    )
    assert cis.results["conformers"].value == [2, 1]
    assert cis.results["rate"].value == pytest.approx(trans.results["rate"].value, rel=0.01)
    alone = run(
        xtb_job(core + "H -1.87 .04 0", saddle=top, temperatures="600 K", conformers="given")
    )
    assert alone.results["rate"].value[0] > 2 * trans.results["rate"].value[0]


@pytest.mark.slow
def test_two_reactants_give_a_rate_per_concentration():
    job = xtb_job("H 0 0 0; H 0 0 .74; H 0 0 6", saddle="H 0 0 -.95; H 0 0 0; H 0 0 .92")
    job["engine"] = {"name": "pyscf", "method": "hf", "basis": "6-31G"}
    job["system"] = {"geometry": xyz("far", "H 0 0 0; H 0 0 .74; H 0 0 6"), "multiplicity": 2}
    found = run(job, rate__isotopes={"D": {"3": "D"}})
    assert (found.results["paths"].value, found.results["paths_D"].value) == (2, 2)
    reactant = found.data["reactant"]
    molecule = reactant | {
        "positions": reactant["positions"][:2],
        "hessian": reactant["hessian"][:6, :6],
    }
    atom = IdealGasThermo(
        [], "monatomic", symmetrynumber=1, spin=0, atoms=ase.Atoms("H", masses=[1.007825])
    )
    rise = free_energy(found.data["saddle"], "H3", "linear", 1, 300)
    rise -= free_energy(molecule, "H2", "linear", 2, 300) + atom.get_gibbs_energy(
        300, 1e5, verbose=False
    )
    thermal = ase_units._k * 300
    expected = (
        thermal / ase_units._hplanck * np.exp(-rise / (300 * ase_units.kB)) * thermal / 1e5 * 1e6
    )
    assert found.results["rate"].value == pytest.approx([expected], rel=1e-3, abs=0)
    assert found.results["rate"].unit == "cm3/molecule/s"
