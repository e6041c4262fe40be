"""An ASE calculator is given the charge, the spin and the atoms' moments, or is refused."""

from pathlib import Path

import pytest
from ase.build import bulk
from support.crystals import job
from support.engines import single_point
from support.jobs import run
from support.programs import from_conda_forge

import farm
from farm.chemistry.units import EV

MAGNET = """
from ase.calculators.emt import EMT

class Magnet(EMT):
    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        moments = atoms.get_initial_magnetic_moments()
        self.results["energy"] = self.results["free_energy"] = moments[::2] @ moments[1::2]
"""


def oxygen(**state):
    return farm.System("OO", [[0, 0, 0], [0, 0, 2.28]], **state)


def dftb(**options):
    options |= {"command": f"{from_conda_forge('dftb', 'dftb+')} > PREFIX.out", "slako_dir": "."}
    options |= {"Hamiltonian_": "xTB", "Hamiltonian_Method": "GFN2-xTB"}
    return {"name": "ase", "calculator": "dftb", "options": options}


@pytest.mark.parametrize(
    ("state", "message"),
    [({"charge": 2}, "ignores the charge of 2"), ({"multiplicity": 3}, "ignores the multiplicity")],
)
def test_a_calculator_that_drops_the_state_is_refused(state, message):
    with pytest.raises(farm.InputError, match=message):
        single_point(oxygen(**state), dftb())


@pytest.mark.parametrize(
    "engine",
    [
        lambda: dftb(Hamiltonian_Charge="{charge}"),
        lambda: dftb(Hamiltonian_Charge=2),
        lambda: {"name": "ase", "calculator": "tblite.ase:TBLite"},
    ],
    ids=["filled in", "written out", "read from the atoms"],
)
def test_the_charge_reaches_it(engine):
    expected = single_point(oxygen(charge=2), {"name": "xtb"}).energy
    assert single_point(oxygen(charge=2), engine()).energy == pytest.approx(expected, abs=1e-5)


def test_options_that_state_another_charge_are_refused():
    with pytest.raises(farm.InputError, match="Hamiltonian_Charge is 2, but for this system"):
        single_point(oxygen(), dftb(Hamiltonian_Charge=2))


def test_a_potential_that_is_made_for_one_state_may_ignore_it():
    emt = {"name": "ase", "calculator": "emt"}
    ion = single_point(oxygen(charge=2), emt | {"knows_state": True})
    assert ion.energy == single_point(oxygen(), emt).energy


@pytest.fixture
def antiferromagnet():
    Path("magnet.py").write_text(MAGNET)
    atoms = bulk("Ni") * (2, 1, 1)
    atoms.set_initial_magnetic_moments([1.5, -1.5])
    return atoms


@pytest.mark.parametrize("name", ["nickel.extxyz", "nickel.traj"])
def test_a_files_moments_reach_the_calculator_and_the_cache_key(antiferromagnet, name):
    magnet = {"name": "ase", "calculator": "magnet.py:Magnet"}
    for number, moments in enumerate([[1.5, -1.5], [1.5, 1.5]]):
        antiferromagnet.set_initial_magnetic_moments(moments)
        own = job(antiferromagnet, name, (1, 2, 1), magnet, evaluate={})
        found = run(own, f"run{number}", farm__cache="cache").results["energies"].value
        assert found == pytest.approx([2 * moments[0] * moments[1] * EV])


@pytest.mark.parametrize("engine", [{"name": "xtb"}, {"name": "ase", "calculator": "emt"}])
def test_moments_that_would_be_dropped_are_refused(antiferromagnet, engine):
    own = job(antiferromagnet, engine=engine, evaluate={})
    with pytest.raises(farm.InputError, match="magnetic_moments = false"):
        run(own)
    assert run(own, system__magnetic_moments=False).status == "finished"
