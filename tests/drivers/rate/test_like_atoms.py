"""Labels, mirror images and numberings that must not change a rate; reactants that are apart."""

import numpy as np
import pytest
from support.jobs import run
from support.reactions import xtb_job, xyz

import farm
from drivers.common.conformers.flexibility import Flexibility
from drivers.rate import fragments, path
from drivers.rate.like_atoms import LikeMolecules
from drivers.rate.reaction import Reaction
from farm.chemistry.units import KCAL_PER_MOL
from farm.engines.base import parse_engine
from farm.inputs.settings import Context
from farm.runs.job_file import load_job

METHYL = "H -.37 1.03 0; H -.37 -.515 .892; H -.37 -.515 -.892"
MIRRORED = "H -.37 1.03 0; H -.37 -.515 -.892; H -.37 -.515 .892"
ISOCYANIDE, CYANIDE = "C 0 0 0; N 1.42 0 0; C 2.59 0 0; ", "C 0 0 0; N 2.61 0 0; C 1.45 0 0; "
BETWEEN = "C 0 0 0; N 1.65 -.6 0; C 1.75 .6 0; H -.3 1.04 0; H -.25 -.55 .9; H -.25 -.55 -.9"
ETHANE = "C 0 0 0; C 1.52 0 0; H -.39 -1.02 0; H -.38 .52 .89; H -.38 .52 -.89; "
ETHANE += "H 1.9 -.53 .89; H 1.9 -.53 -.89; "


def test_a_label_on_a_methyl_group_has_one_rate_wherever_it_is_put():
    """The product's hydrogens are numbered the other way round, which is no other isomer."""
    isotopes = {"Da": {"4": "D"}, "Db": {"5": "D"}, "D3": {"H": "D"}}
    job = xtb_job(ISOCYANIDE + METHYL, saddle=BETWEEN, product=CYANIDE + MIRRORED)
    found = run(job, rate__temperatures="500 K", rate__isotopes=isotopes).results
    assert found["paths_Da"].value == found["paths"].value == 3
    assert found["kie_Da"].value == pytest.approx(found["kie_Db"].value, rel=1e-4)
    by_the_geometric_mean = found["kie_D3"].value[0] ** (1 / 3)
    assert found["kie_Da"].value == pytest.approx([by_the_geometric_mean], rel=0.01)


def reaction_of(job):
    loaded = load_job(job)
    return Reaction(loaded, loaded.settings)


def test_a_products_twins_are_numbered_as_the_reactants():
    usual, mirrored = (
        reaction_of(xtb_job(ISOCYANIDE + METHYL, product=CYANIDE + ends)).product
        for ends in (METHYL, MIRRORED)
    )
    assert np.linalg.det(usual[3:]) == pytest.approx(np.linalg.det(mirrored[3:]))


def test_the_atom_that_leaves_is_no_twin_of_that_which_arrives():
    job = xtb_job("H 0 0 0; H 0 0 .74; H 0 0 6", product="H 0 0 -6; H 0 0 0; H 0 0 .74")
    job["system"]["multiplicity"] = 2
    reaction = reaction_of(job)
    assert reaction.bonds(reaction.product) == {(1, 2)}


@pytest.mark.parametrize(
    ("atoms", "charge", "multiplicity", "expected"),
    [
        ("O 0 0 0; O 0 0 1.2; N 0 0 6; H 0 1 6", 1, 2, [(0, 3), (1, 2)]),
        ("H 0 0 0; H 0 0 .74; O 0 0 6", 0, 1, [(0, 1), (0, 1)]),
        ("H 0 0 0; H 0 0 .74; O 0 0 6", 0, 3, [(0, 1), (0, 3)]),
        ("H 0 0 0; N 0 0 6; H 0 1 6", 1, 1, [(0, 2), (1, 2)]),
    ],
)
def test_each_reactant_is_in_its_lowest_state_that_fits(atoms, charge, multiplicity, expected):
    job = xtb_job(atoms, saddle=atoms)
    job["system"] |= {"charge": charge, "multiplicity": multiplicity}
    assert expected in [*fragments._choices(reaction_of(job))]


@pytest.mark.parametrize("keys", [{"frozen_core": 2}, {"options": {"nelec": [5, 4]}}])
def test_an_engine_that_counts_orbitals_keeps_the_reactants_together(keys, here):
    usual = {"name": "pyscf", "method": "mp2", "basis": "6-31G"}
    plain, counting = (parse_engine("engine", one, Context(here)) for one in (usual, usual | keys))
    assert plain.takes_any_molecule and not counting.takes_any_molecule


def test_a_conformer_is_its_mirror_image_beside_any_partner():
    methane = "C 0 0 6; H .63 .63 6.63; H -.63 -.63 6.63; H -.63 .63 5.37; H .63 -.63 5.37"
    atoms = ETHANE + "O 2.0 1.33 0; H 2.96 1.32 0; " + methane
    reaction = reaction_of(xtb_job(atoms, saddle=atoms))
    x = reaction.job.system.positions
    (hydroxyl,) = Flexibility(reaction.job.system).rotors
    plus, minus = (hydroxyl.turned(x, angle) for angle in np.radians([120, -120]))
    molecules = LikeMolecules(reaction, x)
    assert molecules.distance(plus, minus) < 0.05 < 1.5 < molecules.distance(plus, x)


def test_a_saddle_point_turns_about_the_hydrogen_that_moves():
    system = farm.System.read(
        xyz("top", ETHANE + "H 1.93 1.1 0; O 2.2 2.45 .1; H 1.5 2.6 .75"), multiplicity=2
    )
    (rotor,) = Flexibility(system, [(1, 7), (7, 8)]).rotors
    assert sorted(rotor.atoms[1:3]) == [1, 8] and rotor.part == [8, 9]


def test_a_saddle_point_with_a_long_bond_between_hydrogens_is_not_taken_to_be_in_bohr():
    acid = "C 0 .42 0; O 1.16 .11 0; O -1.03 -.44 0; H -.38 1.45 0; H -.65 -1.34 0"
    top = "C 0 0 0; O 1.17 0 0; O -1.03 -.72 0; H -.69 1.3 0; H -1.22 .5 0"
    assert reaction_of(xtb_job(acid, saddle=top)).guess is not None
    job = xtb_job("H 0 0 0; H 0 0 .74; H 0 0 6", saddle="H 0 0 -.94; H 0 0 0; H 0 0 .94")
    job["system"] |= {"multiplicity": 2, "length_unit": "angstrom"}
    assert reaction_of(job).guess is not None


def test_two_reactants_share_no_charge(monkeypatch):
    """In one calculation, xTB puts a fifth of the fluoride's electron on CH3Cl at any distance."""
    reactants = []

    def stop(run, surface, reaction, reactant):
        reactants.append(reactant)
        raise farm.RunError("the reactants are enough")

    monkeypatch.setattr(path, "saddle_of", stop)
    chloride = "C 0 0 0; Cl 1.78 0 0; " + METHYL
    job = xtb_job(chloride + "; F -2.4 0 0", saddle=chloride + "; F -2 0 0")
    with pytest.raises(farm.RunError, match="enough"):
        run(job, system__charge=-1)
    alone = [
        {"system": {"geometry": xyz("one", chloride)}, "harmonic": {}},
        {
            "system": {"geometry": xyz("two", "F 0 0 0"), "charge": -1, "multiplicity": 1},
            "evaluate": {},
        },
    ]
    molecule, atom = (run(one, f"run{n}", engine=job["engine"]) for n, one in enumerate(alone))
    expected = molecule.results["energy"].value + atom.data["energies"][0]
    assert reactants[0].energy == pytest.approx(expected, abs=0.01 * KCAL_PER_MOL)


@pytest.mark.validate
def test_rings_that_begin_in_a_high_conformer_give_the_rate_of_the_mixture():
    """Only cis formic acid loses H2, and it is 1 in 300 at this temperature."""
    trans = "C 0 .42 0; O 1.16 .11 0; O -1.03 -.44 0; H -.38 1.45 0; H -.65 -1.34 0"
    top = "C 0 0 0; O 1.17 0 0; O -1.03 -.72 0; H -.69 1.27 0; H -1.18 .5 0"
    job = xtb_job(trans, saddle=top, temperatures="600 K", method="rpmd", precision="30%")
    found = run(job, guide={"name": "learned", "training_points": 400}).results
    print(found)
    assert 1 / 3 < found["rate"].value[0] / found["rate_instanton"].value[0] < 3
