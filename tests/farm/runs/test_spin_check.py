"""A molecule is never run as a singlet merely because nobody gave its multiplicity."""

from pathlib import Path

import pytest
from ase.build import molecule
from support.engines import ab_initio
from support.jobs import run, write_job
from support.programs import command, from_conda_forge

import farm
from farm.cache import tools
from farm.report.sentences import description, driver_of

OXYGEN = "2\n\nO 0 0 0\nO 0 0 1.21\n"
XTB = {"name": "xtb"}


def job(engine, text=OXYGEN, **system):
    Path("frames.xyz").write_text(text)
    return {"system": {"geometry": "frames.xyz", **system}, "engine": engine, "evaluate": {}}


def answer(stored):
    return description(stored, driver_of(stored)).answers[0]


@pytest.mark.parametrize(
    "engine",
    [
        lambda: ab_initio("pyscf", "hf", "sto-3g"),
        pytest.param(
            lambda: ab_initio("current-psi4", "pbe", "sto-3g"), marks=pytest.mark.validate
        ),
        lambda: XTB,
    ],
    ids=["pyscf", "psi4", "xtb"],
)
def test_oxygen_is_refused_until_its_spin_is_given(engine):
    with pytest.raises(farm.InputError, match=r"O2 is [\d.]+ kcal/mol lower as a triplet.*singlet"):
        run(job(engine()))
    assert "of triplet O2 is" in answer(run(job(engine(), multiplicity=3)))  # in the same folder


def test_a_singlet_that_is_meant_is_not_questioned():
    for name, own in {
        "key": job(XTB, multiplicity=1),
        "file": job(XTB, OXYGEN.replace("\n\n", "\nmultiplicity=1\n")),
    }.items():
        assert run(own, name).summary["farm"]["computed"] == 1


def test_every_molecule_of_a_file_is_tried_and_check_does_it_too():
    frames = Path("water.xyz").read_text() + OXYGEN
    with pytest.raises(farm.InputError, match="O2 in frame 2"):
        command("check", write_job(job(XTB, frames)))


def test_it_costs_one_energy_which_no_export_or_fit_sees():
    water = Path("water.xyz").read_text()
    first, second = (run(job(XTB, water), out, farm__cache="cache") for out in ("one", "two"))
    assert [own.summary["farm"]["computed"] for own in (first, second)] == [2, 0]
    assert [group.results for group in tools.groups(Path("cache"))] == [1]
    assert not first.warnings


def test_a_socket_program_is_tried_if_it_is_told_the_spin():
    Path("dftb_in.hsd").write_text(
        'Geometry = xyzFormat {\n<<< "geometry.xyz"\n}\n'
        'Driver = Socket {\nFile = "{address}"\nProtocol = i-PI {}\nMaxSteps = -1\n}\n'
        'Hamiltonian = xTB {\nMethod = "GFN2-xTB"\n'
        "SpinPolarisation = Colinear {\nUnpairedElectrons = {unpaired}\n}\n"
        "SpinConstants = {\nO = { -0.035 -0.030 -0.030 -0.028 }\n}\n}\n"
    )
    program = from_conda_forge("dftb", "dftb+")
    engine = {"name": "socket", "command": [program], "templates": ["dftb_in.hsd"]}
    with pytest.raises(farm.InputError, match="lower as a triplet"):
        run(job(engine), farm__workers=1)


def test_the_magnetic_moments_in_a_file_give_the_multiplicity():
    molecule("O2").write("oxygen.extxyz")
    assert farm.System.read("oxygen.extxyz").multiplicity == 3
    assert farm.System.read("oxygen.extxyz", multiplicity=1).moments is None
    own = {"system": {"geometry": "oxygen.extxyz"}, "engine": XTB, "evaluate": {}}
    assert "triplet O2" in answer(run(own))


def test_the_answer_states_a_charge_and_a_spin():
    assert "of doublet O2(+) is" in answer(run(job(XTB, charge=1, multiplicity=2)))


def test_a_failure_at_the_start_ends_the_run_although_the_check_has_tolerated_it():
    """With so many workers, the check and the driver's first request are under way at once."""
    Path("fussy.py").write_text(
        "import numpy as np\n"
        "from ase.calculators.lj import LennardJones\n"
        "class Fussy(LennardJones):\n"
        "    def calculate(self, atoms, *rest):\n"
        "        super().calculate(atoms, *rest)\n"
        "        is_triplet = atoms.get_initial_magnetic_moments().any()\n"
        "        self.results['energy'] += is_triplet\n"
        "        assert is_triplet or not np.isclose(atoms.get_distance(0, 1), 1.21, 0, 1e-7)\n"
    )
    tables = job({"name": "ase", "calculator": "fussy.py:Fussy"}) | {
        "harmonic": {"optimize": False}
    }
    del tables["evaluate"]
    with pytest.raises(farm.EvaluationError):
        run(tables, farm__workers=6, farm__retries=0)
