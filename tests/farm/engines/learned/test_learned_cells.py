"""The learned surface in a cell, and `fit` on periodic data."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from support.crystals import COPPER, alloy, copper_surface, job, points_of, rattled, rewritten
from support.crystals import system_of as periodic
from support.engines import opened
from support.jobs import numerical_gradient, run

import farm
from farm.chemistry.units import ANGSTROM, EV
from farm.engines.learned.design import design_rows
from farm.engines.learned.fitting import fit
from farm.engines.learned.surface import described
from farm.kernels.extrapolation import ExtrapolationMonitor
from farm.kernels.potential import predict


@pytest.fixture
def surface(fitted=[]):  # noqa: B006
    if not fitted:
        fitted.append(fit(points_of(rattled(alloy(), 30)), described(periodic(alloy())), 150))
    return fitted[0]


def on(surface, atoms):
    system = periodic(atoms)
    energies, gradients = predict(surface.potential(system), system.positions[None])
    return energies[0], gradients[0]


def test_it_does_not_depend_on_the_images_the_basis_or_the_size_of_the_cell(surface):
    (atoms,) = rattled(alloy(), 1, seed=1)
    energy, gradient = on(surface, atoms)
    again = on(surface, rewritten(atoms))
    assert again[0] == pytest.approx(energy, abs=1e-10)
    assert again[1] == pytest.approx(gradient, abs=1e-10)
    larger = on(surface, atoms * (2, 3, 2))
    assert larger[0] / 12 == pytest.approx(energy, abs=1e-10)
    assert larger[1] == pytest.approx(np.tile(gradient, (12, 1)), abs=1e-10)


@pytest.mark.parametrize("push", [0.0, 0.6])
def test_its_gradient_is_that_of_its_energy_also_in_the_core_and_the_wall(surface, push):
    (atoms,) = rattled(alloy(), 1, seed=1)
    atoms.positions[1] -= push * atoms.get_distance(0, 1, mic=True, vector=True)
    x, potential = atoms.positions * ANGSTROM, surface.potential()
    numerical = numerical_gradient(lambda batch: predict(potential, batch)[0], x, 1e-5)
    found = predict(potential, x[None])[1][0]
    assert np.abs(found - numerical).max() < 1e-6 * np.abs(found).max()
    assert ExtrapolationMonitor(potential).count(x[None]) == (push > 0)

    def rows(batch, wanted=False):
        return design_rows(surface.recipe, surface._atoms(None), batch, wanted)

    numerical = numerical_gradient(lambda batch: rows(batch)[:, 0].sum(axis=1), x, 1e-5)
    assert rows(x[None], True)[0, 1:].sum(axis=1) == pytest.approx(numerical.ravel(), abs=1e-5)
    assert np.isnan(predict(potential, x[None] * [np.nan, 1, 1])[0])


def test_a_fit_in_a_small_cell_serves_a_larger_one():
    small = COPPER * (3, 2, 2)
    frames = rattled(small, 24)
    ase.io.write("copper.xyz", [*frames[:-1], *rattled(rewritten(small), 1, seed=2)])
    with pytest.raises(farm.InputError, match="periodic = true"):
        run({"fit": {"data": "copper.xyz"}})
    found = run({"fit": {"data": "copper.xyz", "periodic": True, "terms": 100}})
    assert found.results["force_mae"].value < 2 and not found.warnings
    (large,) = rattled(COPPER * (4, 4, 3), 1, seed=3, widest=0.2)
    engine = {"name": "learned", "file": "run/learned.h5"}
    used = run(job(large, engine=engine, evaluate={"gradients": True}), "large")
    assert used.data["energies"][0] / EV == pytest.approx(large.get_potential_energy(), abs=0.02)
    errors = used.data["gradients"][0] * ANGSTROM / EV + large.get_forces()
    assert errors.std() < 0.01 * large.get_forces().std() and not used.warnings


def test_points_and_surfaces_of_another_cell_or_composition_are_refused():
    engine = copper_surface()
    with pytest.raises(farm.InputError, match="composition Cu18"):
        opened(periodic(alloy()), engine)
    with pytest.raises(farm.InputError, match="is for periodic systems"):
        opened(farm.System(["Cu"] * 2, np.eye(2, 3) * 3), engine)
    pimd = {"temperature": "300 K", "beads": 2, "timestep": "2 fs", "steps": 2000}
    guide = {"name": "learned", "start": engine["file"]}
    with pytest.raises(farm.InputError, match="its cell is another one"):
        run(job(COPPER, supercell=(9, 2, 1), guide=guide, pimd=pimd))
    with pytest.raises(farm.InputError, match="small cell serves a larger"):
        run(job(COPPER, supercell=(11, 10, 10), guide={"name": "learned"}, pimd=pimd))
    assert not Path("run").exists()


def test_a_periodic_cache_can_be_fitted():
    run(job(rattled(COPPER * (2, 2, 2), 12), evaluate={"gradients": True}), "first")
    found = run({"fit": {"data": "first", "terms": 100}})
    assert found.results["force_mae"].value < 2
    with pytest.raises(farm.InputError, match="first is periodic"):
        run({"fit": {"data": "first", "periodic": False}}, "other")
