import dataclasses
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support.jobs import numerical_gradient, run
from support.points import hooh_points

import farm
from drivers import examples
from farm.chemistry.points import Points
from farm.engines.learned.design import design_rows
from farm.engines.learned.fitting import QUICK, THOROUGH, fit
from farm.engines.learned.neighbours import Atoms
from farm.engines.learned.recipe import recipe_for
from farm.engines.learned.surface import LearnedSurface
from farm.engines.learned.terms import choose_terms
from farm.kernels.potential import predict, roughly


@pytest.fixture
def surface(fitted=[]):  # noqa: B006
    if not fitted:
        system, points = hooh_points(60)
        fitted.append(fit(points, {"symbols": system.symbols, "state": system.state}, 500))
    return fitted[0]


def test_it_predicts_fresh_points_and_knows_how_well(surface):
    fresh = hooh_points(200, seed=1)[1]
    energies, gradients = predict(surface.potential(), fresh.positions)
    errors = energies - fresh.energies
    assert errors.std() < 0.002 * fresh.energies.std()
    assert (gradients - fresh.gradients).std() < 0.005 * fresh.gradients.std()
    assert 0.2 < np.median(np.abs(errors) / surface.uncertainties(fresh.positions)) < 3
    assert not surface.extrapolates(fresh.positions).any()


def test_a_few_points_from_another_state_do_not_spoil_the_rest():
    (system, points), fresh = hooh_points(60), hooh_points(100, seed=1)[1]
    points.energies[:2] += 0.02
    points.gradients[:2] *= -1
    gradients = predict(fit(points, {"symbols": system.symbols}, 500).potential(), fresh.positions)[
        1
    ]
    assert (gradients - fresh.gradients).std() < 0.01 * fresh.gradients.std()


def test_energies_alone_are_enough():
    (system, points), fresh = hooh_points(300), hooh_points(100, seed=1)[1]
    surface = fit(
        points._replace(gradients=np.nan * points.gradients), {"symbols": system.symbols}, 300
    )
    gradients = predict(surface.potential(), fresh.positions)[1]
    assert (gradients - fresh.gradients).std() < 0.03 * fresh.gradients.std()


@pytest.mark.parametrize("width", [0.05, 0.5, 3.0], ids=["inside", "on the wall", "at the cut-off"])
def test_the_gradient_is_that_of_the_energy(surface, width):
    potential = surface.potential()
    for x in hooh_points(4, seed=2, width=width)[1].positions:
        expected = numerical_gradient(lambda batch: predict(potential, batch)[0], x)
        found = predict(potential, x[None])[1][0]
        assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


def test_turning_mirroring_and_reordering_change_nothing(surface):
    x, symbols = hooh_points(9, seed=3)[1].positions, np.array(surface.about["symbols"])
    energies, gradients = predict(surface.potential(), x)
    turn, order = -Rotation.random(random_state=0).as_matrix(), [2, 3, 0, 1]
    moved = predict(
        surface.potential(farm.System(symbols[order], x[0, order])), x[:, order] @ turn + 7
    )
    assert moved[0] == pytest.approx(energies, abs=1e-10)
    assert moved[1] == pytest.approx(gradients[:, order] @ turn, abs=1e-9)
    swapped, like = x.copy(), np.flatnonzero(symbols == "H")
    swapped[:, like] = x[:, like[::-1]]
    assert predict(surface.potential(), swapped)[0] == pytest.approx(energies, abs=1e-10)


def test_terms_of_four_densities_are_scalars_with_the_right_gradients():
    symbols = ["C", "O", "H", "H", "H", "H"]
    terms = [t for t in choose_terms((4, 1, 1), (True, False, False), 6000) if t.densities[3:]]
    assert {term.coupling for term in terms} >= {0, 1, 2, 3}
    recipe, atoms = recipe_for(terms, 3), Atoms.of(symbols, 8.0)
    rng = np.random.default_rng(0)
    x, motion = rng.normal(0, 1.5, (2, 6, 3))
    moved = x[[0, 1, 4, 2, 5, 3]] @ -Rotation.random(random_state=0).as_matrix()
    geometries = np.array([x, moved, x + 1e-5 * motion, x - 1e-5 * motion])
    rows = design_rows(recipe, atoms, geometries, True)[:, :, : len(terms)]
    here, there, ahead, behind = rows[:, 0]
    assert np.all(here != 0)
    assert there == pytest.approx(here, abs=1e-10)
    assert (ahead - behind) / 2e-5 == pytest.approx(motion.ravel() @ rows[0, 1:], abs=1e-5)


def test_further_rounds_find_better_terms_and_keep_no_more():
    dimer = LearnedSurface.load(Path(examples.__path__[0], "water-dimer-mp2.h5"))
    is_held = np.arange(len(dimer.points.energies)) % 4 == 0
    fresh = dimer.points.where(is_held)
    quick, thorough = (
        fit(dimer.points.where(~is_held), dimer.about, 1000, search=search)
        for search in (QUICK, THOROUGH)
    )
    before, after = (
        np.abs(predict(one.potential(), fresh.positions)[1] - fresh.gradients).mean()
        for one in (quick, thorough)
    )
    assert len(thorough.weights) == len(quick.weights)
    assert after < 0.9 * before


def test_a_molecule_that_runs_out_of_new_terms_keeps_as_many():
    water = LearnedSurface.load(Path(examples.__path__[0], "water-ccsdt.h5"))
    points = Points.concatenated([water.points] * 2)  # enough equations for two rounds
    assert 1000 < len(choose_terms((2, 1), (True, False), 3000)) < 1600
    quick, thorough = (fit(points, water.about, 1050, search=one) for one in (QUICK, THOROUGH))
    assert len(thorough.weights) == len(quick.weights)


def test_a_geometry_has_the_same_bits_in_any_batch(surface):
    x, potential = hooh_points(7, seed=4, width=0.2)[1].positions, surface.potential()
    together, alone = predict(potential, x), predict(potential._replace(batch_address=0), x)
    assert all(np.array_equal(*pair) for pair in zip(together, alone, strict=True))


@pytest.mark.slow
def test_a_guide_has_single_precision_only_where_that_loses_nothing():
    dimer = LearnedSurface.load(Path(examples.__path__[0], "water-dimer-mp2.h5"))
    x, guide = dimer.points.positions[:37], pickle.loads(pickle.dumps(dimer.as_a_guide()))
    exact, rough = predict(guide, x), predict(roughly(guide), x)
    assert np.array_equal(exact[1], predict(dimer.potential(), x)[1])
    assert 0 < np.abs(rough[0] - exact[0]).max() < 2e-6
    assert np.abs(rough[1] - exact[1]).max() < 1e-5
    x = x.copy()
    x[::2, 3:] += 1.5 * (x[::2, 3:4] - x[::2, :1])  # so that the lanes have unlike neighbours
    alone = [predict(roughly(guide), one[None])[1][0] for one in x]
    assert np.array_equal(predict(roughly(guide), x)[1], alone)
    assert not dataclasses.replace(dimer, weights=1e4 * dimer.weights).as_a_guide().rough_address


def test_the_wall_closes_the_polynomials_holes(surface):
    x = np.concatenate([hooh_points(3000, 5, width)[1].positions for width in (0.3, 0.6, 1.5)])
    floor = surface.points.energies.min() - 0.01
    assert predict(surface.without_wall().potential(), x)[0].min() < floor
    assert predict(surface.potential(), x)[0].min() > floor


def evaluate(geometry="hooh.xyz", **system):
    engine = {"name": "learned", "file": "s.h5"}
    return run(
        {"system": {"geometry": geometry, **system}, "engine": engine, "evaluate": {}},
        geometry + ".run",
    )


def test_as_an_engine_it_says_when_it_extrapolates_and_refuses_other_molecules(surface):
    surface.save(Path("s.h5"))
    assert not evaluate().warnings
    lines = Path("hooh.xyz").read_text().splitlines()
    Path("pulled.xyz").write_text("\n".join([*lines[:-1], "H 0 0 3.5"]))
    assert "extrapolates" in evaluate("pulled.xyz").warnings[0]
    for other in {"geometry": "water.xyz"}, {"multiplicity": 3}:
        with pytest.raises(farm.InputError, match="is for the atoms"):
            evaluate(**other)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(st.data())
def test_a_file_with_any_number_changed_is_refused(surface, data):
    surface.save(path := Path("s.h5"))
    with h5py.File(path, "r+") as file:
        name = data.draw(st.sampled_from(sorted(set(file) - {"about", "kind"})))
        values = np.array(file[name])
        values.flat[data.draw(st.integers(0, values.size - 1))] += 1
        file[name][...] = values
    with pytest.raises(farm.InputError, match="damaged"):
        LearnedSurface.load(path)


def test_a_file_with_any_bytes_damaged_is_refused_or_whole(surface):
    surface.save(path := Path("s.h5"))
    sound, rng = path.read_bytes(), np.random.default_rng(0)
    in_the_texts = sound.index(b"GCOL") + np.arange(8, 200, 8)  # HDF5 itself may hang on these
    for at in [*rng.integers(len(sound), size=200), *in_the_texts]:
        damage = bytes(16) if at % 2 or at in in_the_texts else rng.bytes(16)
        path.write_bytes(sound[:at] + damage + sound[at + 16 :])
        try:
            found = LearnedSurface.load(path)
        except farm.InputError as error:
            assert "damaged" in str(error) or "later pesfarm" in str(error)
        else:
            assert np.array_equal(found.weights, surface.weights) and found.datasets[0].state


def test_a_file_gives_the_same_bits_and_a_later_version_is_refused(surface):
    surface.save(path := Path("s.h5"))
    assert np.array_equal(
        LearnedSurface.load(path).potential().parameters, surface.potential().parameters
    )
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 2
    with pytest.raises(farm.InputError, match="later pesfarm"):
        LearnedSurface.load(path)
