"""A radical is the same by any route."""

from pathlib import Path

import pytest
from support.engines import ab_initio, diatomic, opened, single_point
from support.jobs import run

from farm.chemistry.units import EV


@pytest.mark.slow_for("psi4")
@pytest.mark.filterwarnings("ignore:S\\^2")
@pytest.mark.parametrize("name", ["pyscf", "psi4"])
def test_nitric_oxide_has_one_energy_by_any_route(name):
    """The SCF has another stable solution, 13 kcal/mol higher, and an unstable one."""
    system, workers = opened(diatomic("NO", 1.3), ab_initio(name, "hf"))
    with workers:
        for route in ([1.3], [1.1, 1.22, 1.3]):
            atoms = system.to_atoms()
            atoms.calc = workers.calculator()
            for length in route:
                atoms.positions[1, 2] = length
                energy = atoms.get_potential_energy() * EV
            assert energy == pytest.approx(-129.164296, abs=1e-6)


def test_a_radical_whose_orbital_turns_freely_converges():
    found = single_point(diatomic("NO", 1.18), ab_initio("pyscf", "mp2"))
    assert found.energy == pytest.approx(-129.37655, abs=1e-5)


@pytest.mark.slow
def test_a_jump_of_the_state_along_a_path_is_reported():
    frames = [f"2\n\nN 0 0 0\nO 0 0 {length}\n" for length in (1.1, 1.12, 1.2)]
    job = {
        "system": {"geometry": "path.xyz", "multiplicity": 2},
        "engine": ab_initio("pyscf", "hf"),
        "evaluate": {},
    }
    Path("path.xyz").write_text("".join(frames[:2]))
    smooth = run(job, "smooth")
    assert smooth.results["s_squared"].value == pytest.approx([0.767, 0.781], abs=0.001)
    assert smooth.warnings == []
    Path("path.xyz").write_text("".join(frames))
    assert any("S^2 jumped" in text for text in run(job).warnings)


@pytest.mark.parametrize(
    "engine",
    [
        ab_initio("psi4", "hf", "sto-3g", options={"reference": "uhf"}),
        ab_initio("pyscf", "UHF", "sto-3g"),
    ],
    ids=["psi4", "pyscf"],
)
def test_an_unrestricted_singlet_dissociates_into_atoms(engine):
    assert single_point(diatomic("HH", 4), engine).energy == pytest.approx(-2 * 0.466582, abs=1e-5)


def test_psi4_breaks_the_symmetry_whatever_hartree_fock_is_called():
    """Both names have one cache key. Apart, the atoms have twice -0.46658 hartree."""
    engine = ab_initio("psi4", "rhf", "sto-3g", broken_symmetry=True)
    assert single_point(diatomic("HH", 6.0), engine).energy == pytest.approx(-0.93316, abs=1e-4)
