"""Molecules whose atoms of one element differ, and starts that are not what they seem."""

import numpy as np
import pytest
from support.jobs import run
from support.reactions import xyz

import drivers
import farm
from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.symmetry import Symmetry, orbit
from farm.chemistry.smiles import system_of
from farm.report.sentences import description, driver_of

XTB = {"name": "xtb"}
LEARNED = {"name": "learned", "training_points": 80}


def harmonic(smiles, substitute, out):
    table = {"temperatures": "298.15 K", "substitute": substitute}
    return run({"system": {"smiles": smiles}, "engine": XTB, "harmonic": table}, out)


def test_a_fractionation_factor_has_the_mean_of_beta():
    thiol, water = (harmonic(smiles, {"H": "D"}, smiles) for smiles in ("CS", "O"))
    sites = np.array(thiol.results["ln_beta_by_atom"].value[0][2:])
    bulk = 1000 * np.log(np.mean(np.exp(sites / 1000)))
    assert thiol.results["bulk_ln_beta_H"].value == pytest.approx([bulk])
    assert bulk > sites.mean() + 40 and "bulk_ln_beta_H" not in water.results
    found = drivers.fractionation(thiol, water).results["1000_ln_alpha"].value
    assert found == pytest.approx([bulk - water.results["ln_beta_H"].value[0]])


def test_every_result_for_mercury_says_what_it_leaves_out():
    job = {"system": {"geometry": xyz("salt", "Hg 0 0 0; Cl 0 0 2.25; Cl 0 0 -2.25")}}
    job["harmonic"] = {"temperatures": "300 K", "substitute": {"Hg": "Hg198"}}
    first, second = (run(job, out, engine=XTB) for out in ("one", "two"))
    assert "nuclear volume" in " ".join(description(first, driver_of(first)).answers)
    assert "nuclear volume" in drivers.fractionation(first, second).warnings[0]


@pytest.mark.parametrize(("smiles", "exchanged"), [("[NH3+]C", [3, 3]), ("[NH3+]C.O", [1, 3])])
def test_beside_a_partner_only_the_part_that_turns_is_exchanged(smiles, exchanged):
    symmetry = Symmetry(flexibility := Flexibility(system_of(smiles, None, None)))
    hydrogens = [max(flexibility.topology.neighbours(centre)) for centre in (0, 1)]
    orders = symmetry.made_by_turns(symmetry.exchanges)
    assert sorted(len(orbit((atom,), orders)) for atom in hydrogens) == exchanged


def test_a_zwitterion_that_is_no_minimum_is_refused():
    job = {"system": {"smiles": "[NH3+]CC(=O)[O-]"}, "engine": XTB, "guide": LEARNED}
    with pytest.raises(farm.RunError, match=r"breaks the bond N1-H\d+ and forms O"):
        run(job, beta={"temperatures": "300 K", "substitute": {"N": "N15"}})


def test_a_smiles_whose_geometry_cannot_be_built_is_refused():
    with pytest.raises(farm.InputError, match="over four neighbours"):
        harmonic("FS(F)(F)(F)(F)F", {"S": "S34"}, "run")


@pytest.mark.slow
def test_a_ladder_weighs_a_minor_conformer_by_the_engine():
    job = {"system": {"smiles": "OC=O"}, "engine": XTB, "guide": LEARNED}
    job["beta"] = {"temperatures": "200 K", "substitute": {"C": "C13"}, "precision": "5 permil"}
    job["beta"] |= {"beads": 16, "max_steps": 4000, "max_evaluations": 200}
    found = run(job, ladder=[{"name": "xtb", "method": "gfn1"}])
    conformers = found.data["conformers"]["1"]
    assert conformers["energies"][1] == pytest.approx(7.1, abs=0.7)  # as on GFN2 alone
    assert conformers["shares"][1] < 1e-6 and found.results["ln_beta_C"].error[0] < 5
