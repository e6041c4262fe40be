import numpy as np
import pytest
from scipy.optimize import minimize
from support.jobs import numerical_gradient, run
from support.programs import need

import farm
from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL, WAVENUMBER


def peroxide(oo=1.452, oh=0.963, bend=99.9, torsion=112.5):
    across, back, turn = (
        oh * np.sin(np.radians(bend)),
        oh * np.cos(np.radians(bend)),
        np.radians(torsion),
    )
    far = [across * np.cos(turn), across * np.sin(turn), oo - back]
    return farm.System("HOOH", np.array([[across, 0, back], [0, 0, 0], [0, 0, oo], far]) * ANGSTROM)


def test_the_hooh_model_has_the_published_figures():
    found = run({"system": {"geometry": "hooh.xyz"}, "engine": {"name": "hooh"}, "harmonic": {}})
    assert found.results["frequencies"].value == pytest.approx(
        [382, 911, 1330, 1437, 3808, 3809], rel=0.005
    )
    atoms = farm.System.read("run/minimum.xyz").to_atoms()
    shape = (
        atoms.get_distance(1, 2),
        atoms.get_distance(0, 1),
        atoms.get_angle(0, 1, 2),
        atoms.get_dihedral(0, 1, 2, 3),
    )
    assert shape == pytest.approx((1.452, 0.963, 99.9, 112.5), rel=1e-3)
    with farm.Farm(peroxide(), {"name": "hooh"}) as workers:

        def energy(*arguments):
            return workers.submit(peroxide(*arguments).positions).result().energy

        barriers = [
            minimize(
                lambda q, t=t: energy(q[0], q[1], 100 * q[2], t) / WAVENUMBER, [1.45, 0.96, 1]
            ).fun
            for t in (180, 0)
        ]
        assert barriers == pytest.approx([377, 2546], rel=0.005)
        assert energy(12) / KCAL_PER_MOL == pytest.approx(54.7)
        x = peroxide(2.1, 1.1, 60, 30).positions + np.random.default_rng(0).normal(0, 0.2, (4, 3))
        numerical = numerical_gradient(lambda batch: workers.evaluate(batch).energies, x)
        assert workers.submit(x).result().gradient == pytest.approx(numerical, abs=1e-7)


@pytest.mark.slow_for("psi4")
@pytest.mark.parametrize("name", ["pyscf", "psi4"])
def test_broken_symmetry_gives_two_radicals_and_leaves_a_bond_alone(name):
    need("psi4") if name == "psi4" else None
    engine = {"name": name, "method": "hf", "basis": "sto-3g"}
    shapes = [peroxide(1.3).positions, peroxide(3.3).positions]
    with farm.Farm(peroxide(), engine | {"broken_symmetry": True}, workers=1) as workers:
        found = workers.evaluate(shapes)
    with farm.Farm(peroxide(), engine, workers=1) as workers:
        bonded = workers.submit(shapes[0], gradients=False).result().energy
    with farm.Farm(farm.System("HO", shapes[0][:2]), engine, workers=1) as workers:
        radical = workers.submit(shapes[0][:2], gradients=False).result().energy
    assert found.energies[0] == pytest.approx(bonded, abs=1e-7)
    assert found.energies[1] == pytest.approx(2 * radical, abs=2e-3)
    assert [found.details[n]["s_squared"] for n in (0, 1)] == pytest.approx([0, 1], abs=0.02)


@pytest.mark.slow_for("psi4")
@pytest.mark.parametrize("name", ["pyscf", "psi4"])
def test_two_radicals_that_touch_are_in_their_ground_state(name):
    need("psi4") if name == "psi4" else None
    engine = {"name": name, "method": "hf", "basis": "6-31G"}
    shape = np.array([[0.17, 0, 0.955], [0, 0, 0], [0, 0, 2.8], [0.48, 0.827, 2.965]]) * ANGSTROM
    with farm.Farm(farm.System("HOOH", shape), engine | {"broken_symmetry": True}, workers=1) as f:
        pair = f.submit(shape, gradients=False).result().energy
    with farm.Farm(farm.System("HO", shape[:2]), engine, workers=1) as f:
        apart = f.evaluate([shape[:2], shape[:1:-1]], gradients=False).energies.sum()
    # The hydrogen bond holds only if it points at a lone pair, and not at the unpaired electron.
    assert -0.01 < pair - apart < -0.002
