"""A molecule is the mixture of its conformers, and a cluster has a wall."""

from pathlib import Path

import numpy as np
import pytest
from support.jobs import assert_as_stated, run
from support.programs import command

import farm
from farm.chemistry.smiles import system_of
from farm.engines.forcefield.engine import ForceField

CIS_FORMIC_ACID = """5

C  0.000  0.390 0
O  1.170  0.190 0
O -0.900 -0.610 0
H -0.460  1.390 0
H -1.790 -0.240 0
"""


def on_a_force_field(smiles, **beta):
    system = system_of(smiles, None, None)
    ForceField(name="forcefield").model(system).save(Path("field.json"))
    engine = {"name": "forcefield", "file": "field.json"}
    return {"system": {"smiles": smiles}, "engine": engine, "beta": beta}


def test_a_methyl_groups_hydrogens_come_out_equal_and_the_report_draws_them():
    table = {"temperatures": "900 K", "precision": "30 permil", "max_steps": 4000}
    job = on_a_force_field("CO", substitute={"3": "D", "4": "D", "5": "D"}, **table)
    results = run(job).results
    for name in "ln_beta_by_atom", "ln_beta_harmonic_by_atom":
        first, *others = results[name].value[0][2:5]
        assert others == [first, first]
    command("report", "run")
    assert "each substituted atom at 900 K" in Path("run/report.html").read_text()


@pytest.mark.slow
def test_formic_acid_from_its_cis_geometry_is_nearly_all_trans():
    """The figures are those of runs that kept to each conformer."""
    Path("cis.xyz").write_text(CIS_FORMIC_ACID)
    table = {"temperatures": "298.15 K", "substitute": {"O": "O18"}, "precision": "0.2 permil"}
    job = {"system": {"geometry": "cis.xyz"}, "engine": {"name": "xtb"}, "beta": table}
    job["guide"] = {"name": "learned"}
    for conformers, value in ("all", 99.95), ("given", 97.27):
        found = run(job, conformers, beta__conformers=conformers).results["ln_beta_O"]
        assert_as_stated(farm.Value(found.value[0], found.error[0]), value, 0.12)


@pytest.mark.slow
def test_jumps_give_the_shares_that_a_chain_finds_by_crossing_the_barriers():
    table = {"temperatures": "1200 K", "substitute": {"O": "O18"}, "precision": "0.004 permil"}
    job = on_a_force_field("CCCC=O", **table, max_steps=60_000)
    found = run(job).data["conformers"]["1"]
    backbone = [list(atoms) for atoms in found["torsion_atoms"]].index([1, 2, 3, 4])
    is_anti = np.abs(found["torsions"][:, backbone]) > 120
    del job["beta"]
    job["coordinates"] = {"twist": "abs(dihedral(1, 2, 3, 4))"}
    job["mc"] = {"temperature": "1200 K", "steps": 1_000_000, "chains": 4}
    twists = run(job, "chains").data["samples"]["coordinates"]["twist"]
    wells = np.abs(found["torsions"][:, backbone])
    share = np.mean(twists > (wells[is_anti].min() + wells[~is_anti].max()) / 2)  # the nearer well
    assert 0.1 < share < 0.9
    assert found["shares"][is_anti].sum() == pytest.approx(share, abs=0.03)


@pytest.mark.slow
def test_a_cluster_gets_a_wall_and_learns_what_that_does():
    table = {"temperatures": "400 K", "substitute": {"O": "O18"}, "precision": "0.3 permil"}
    job = {"system": {"geometry": "water-dimer.xyz"}, "engine": {"name": "qtip4pf"}, "beta": table}
    found = run(job)
    assert found.results["wall"].value == "gap() < 4" and not found.warnings
    nearer = run(job, "nearer", beta__wall="gap() < 3.5").results["ln_beta_O"]
    whole, shift = found.results["ln_beta_O"], found.results["wall_shift_ln_beta_O"]
    error = np.linalg.norm([nearer.error, whole.error, shift.error])
    assert nearer.value[0] - whole.value[0] == pytest.approx(shift.value[0], abs=3 * error)


def test_a_molecule_with_too_many_rotors_is_refused_at_once():
    job = {"system": {"smiles": "C" * 14}, "engine": {"name": "xtb"}, "guide": {"name": "learned"}}
    job["beta"] = {"temperatures": "300 K", "substitute": {"C": "C13"}}
    with pytest.raises(farm.InputError, match='conformers = "given"'):
        run(job)
