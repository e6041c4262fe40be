import numpy as np
import pytest
from ase.calculators.emt import EMT
from support.engines import IODIDE, RADICAL, ab_initio, both_derivatives, opened, single_point
from support.jobs import numerical_gradient, python_engine, run
from support.pes import morse

import farm
from farm.chemistry.units import ANGSTROM, EV, KCAL_PER_MOL


@pytest.mark.slow_for("-pyscf-hf-", "-pyscf-mp2-1", "-pyscf-pbe-")
@pytest.mark.parametrize(
    ("system", "engine", "tolerance"),
    [
        ("water.xyz", ab_initio("pyscf", "mp2"), 2e-6),
        (RADICAL, ab_initio("pyscf", "mp2"), 2e-6),
        (RADICAL, ab_initio("pyscf", "pbe", "sto-3g", density_fit=True), 2e-6),
        (IODIDE, ab_initio("pyscf", "hf", "def2-svp"), 2e-6),
        ("water.xyz", ab_initio("psi4", "mp2"), 2e-6),
        (RADICAL, ab_initio("psi4", "hf"), 2e-6),
        ("water.xyz", ab_initio("psi4", "pbe", "sto-3g"), 1e-4),  # Psi4 has no grid response
        ("zundel.xyz", {"name": "xtb"}, 2e-6),
        ("water.xyz", {"name": "ase", "calculator": "emt"}, 2e-6),
        ("water.xyz", python_engine("energy_alone"), 2e-6),
        ("water-dimer.xyz", {"name": "qtip4pf"}, 2e-6),
        (farm.System("XX", [[0.3, 0.1], [-0.7, 0.2]]), {"name": "double-well"}, 1e-4),
        (farm.System("XX", [[0.3], [-0.7]]), {"name": "eckart", "a": -0.4, "width": 0.6}, 1e-4),
        (farm.System("X", [[0.3]]), {"name": "harmonic", "k": 2.0}, 1e-9),
    ],
    ids=lambda value: "-".join(map(str, [*value.values()][:2])) if isinstance(value, dict) else "",
)
def test_the_gradient_is_the_derivative_of_the_energy(system, engine, tolerance):
    stated, numerical = both_derivatives(system, engine)
    assert abs(stated) > 10 * tolerance
    assert stated == pytest.approx(numerical, abs=tolerance)


@pytest.mark.parametrize(("name", "energy"), [("pyscf", -152.429864), ("psi4", -152.429747)])
def test_the_mp2_water_dimer_has_its_reference_values(name, energy):
    found = single_point("water-dimer.xyz", ab_initio(name, "MP2", "6-31+G*"), gradient=True)
    assert found.energy == pytest.approx(energy, abs=1e-6)
    assert found.gradient[0] == pytest.approx([0.006075, 0.011154, 0], abs=2e-5)


@pytest.mark.slow_for("system0-mp2-6-31G*-more0-1e-07", "system3-mp2-def2-SVP-more3-1e-05")
@pytest.mark.parametrize(
    ("system", "method", "basis", "more", "tolerance"),
    [
        (RADICAL, "mp2", "6-31G*", {}, 1e-7),
        ("water.xyz", "mp2", "6-31G*", {"frozen_core": False, "cartesian": False}, 1e-7),
        ("water.xyz", "b3lyp", "6-31G", {}, 5e-6),
        (IODIDE, "mp2", "def2-SVP", {}, 1e-5),
    ],
)
def test_one_job_means_the_same_physics_on_both_programs(system, method, basis, more, tolerance):
    pyscf, psi4 = (
        single_point(system, ab_initio(name, method, basis, density_fit=False, **more)).energy
        for name in ("pyscf", "psi4")
    )
    assert pyscf == pytest.approx(psi4, abs=tolerance)


@pytest.mark.slow_for("psi4")
@pytest.mark.parametrize(
    "engine",
    [
        ab_initio("pyscf", "hf", options={"conv_tol": 0.0}),
        ab_initio("psi4", "hf", "sto-3g", options={"d_convergence": 1e-30}),
    ],
    ids=["pyscf", "psi4"],
)
def test_an_scf_that_does_not_converge_gives_no_number(engine):
    with pytest.raises(farm.EvaluationError):
        single_point("water.xyz", engine, retries=0)


@pytest.mark.parametrize(("name", "key"), [("pyscf", "max_cycle"), ("psi4", "maxiter")])
def test_an_scf_that_runs_out_of_cycles_is_rescued(name, key):
    found = single_point("water.xyz", ab_initio(name, "hf", "sto-3g", options={key: 2}))
    assert found.energy == pytest.approx(-74.964405, abs=1e-5)


@pytest.mark.parametrize("name", ["pyscf", "psi4"])
def test_an_scf_starts_from_the_previous_orbitals(name):
    """Told to stop at once, an SCF improves from call to call only if it keeps its orbitals."""
    loose = {"conv_tol": 1.0, "conv_tol_grad": 10.0, "conv_check": False}
    loose = loose if name == "pyscf" else {"e_convergence": 0.5, "d_convergence": 0.5}
    water, workers = opened("water.xyz", ab_initio(name, "hf", "sto-3g", options=loose))
    with workers:
        atoms, errors = water.to_atoms(), []
        atoms.calc = workers.calculator()
        for _ in range(4):
            atoms.positions += 0.01
            errors.append(abs(atoms.get_potential_energy() * EV + 74.964405))
    assert errors[-1] < errors[0] / 30


@pytest.mark.parametrize(
    ("engine", "message"),
    [
        (ab_initio("pyscf", "hf", "6-31X"), "no basis"),
        (ab_initio("pyscf", "pbx"), "cannot use 'pbx'"),
        (ab_initio("pyscf", "hf", options={"conv_tool": 1}), "conv_tool"),
        (ab_initio("pyscf", "PBE0-3"), "minus sign"),
        (ab_initio("pyscf", "scanl"), "Laplacian"),
        (ab_initio("pyscf", "hf", "bfd-vdz", options={"mol": {"ecp": {}}}), "core potential for O"),
        (ab_initio("psi4", "cisd"), "write HF, MP2"),
        (ab_initio("psi4", "hf", "6-31X"), "no basis"),
        (ab_initio("psi4", "hf", executable="nowhere"), "cannot find the program"),
        (python_engine("nothing"), "no function"),
        (python_engine(width=1), "width"),
        ({"name": "ase", "calculator": "emtt"}, "did you mean 'emt'"),
        ({"name": "harmonic"}, "natural"),
    ],
)
def test_a_wrong_engine_is_refused_at_the_start(engine, message):
    with pytest.raises(farm.InputError, match=message):
        opened("water.xyz", engine)


@pytest.mark.slow
def test_pyscf_takes_a_name_for_what_chemists_mean_by_it():
    def energy(*physics, **more):
        return single_point("water.xyz", ab_initio("pyscf", *physics, **more)).energy

    assert energy("pbe0-13", "sto-3g") == pytest.approx(energy("pbe0_13", "sto-3g"))
    stated = energy("hf", "ccECP-cc-pVDZ", options={"mol": {"ecp": "ccecp"}})
    assert -17 < energy("hf", "ccECP-cc-pVDZ") == pytest.approx(stated)


def test_ase_units_are_converted():
    atoms = farm.System.read("water.xyz").to_atoms()
    atoms.calc = EMT()
    found = single_point("water.xyz", {"name": "ase", "calculator": "emt"}, gradient=True)
    assert found.energy == pytest.approx(atoms.get_potential_energy() * EV)
    assert found.gradient == pytest.approx(-atoms.get_forces() * EV / ANGSTROM)


def test_the_qtip4pf_dimer_has_its_reference_values():
    job = {"system": {"geometry": "water-dimer.xyz"}, "engine": {"name": "qtip4pf"}, "harmonic": {}}
    found = run(job).results
    frequencies = [113.1, 144.4, 157.1, 239.7, 434.9, 712.4, 1582.1, 1631.1, 3606.7, 3820.3]
    assert found["energy"].value / KCAL_PER_MOL == pytest.approx(-6.548, abs=1e-3)
    assert found["frequencies"].value == pytest.approx([*frequencies, 3884.4, 3909.7], abs=0.7)


def test_qtip4pf_takes_any_number_of_waters_in_any_order():
    waters = farm.System.read("lithium-water.xyz")
    symbols, x = np.array(waters.symbols[1:]), waters.positions[1:]
    order = np.random.default_rng(0).permutation(12)
    plain = single_point(farm.System(symbols, x), {"name": "qtip4pf"}, gradient=True)
    with farm.Farm(farm.System(symbols[order], x[order]), {"name": "qtip4pf"}) as workers:
        assert workers.submit(x[order]).result().energy == pytest.approx(plain.energy)
        slope = numerical_gradient(lambda batch: workers.evaluate(batch).energies, x[order])
    assert slope == pytest.approx(plain.gradient[order], abs=1e-7)


def test_a_function_that_takes_batches_gets_them_and_one_bad_geometry_spoils_no_other(here):
    engine = python_engine("batched", ledger=str(here / "sizes")) | {"batch": True}
    water, workers = opened("water.xyz", engine, retries=0)
    x = water.positions + np.random.default_rng(0).normal(0, 0.1, (16, 3, 3))
    with workers:
        found = workers.evaluate(x)
        assert (here / "sizes").read_text() == "16\n"
        x[5, 0, 0] = 100
        assert list(workers.evaluate(x, may_fail=True).errors) == [5]
    assert found.gradients[3] == pytest.approx(morse(water.symbols, x[3])[1])
