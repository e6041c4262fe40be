import dataclasses
from pathlib import Path

import numpy as np
import pytest
from support.jobs import numerical_gradient
from support.plain_imls import plain_imls

import farm
from drivers.common.interpolation import basis
from farm.engines.hooh import Hooh
from farm.engines.imls import file
from farm.engines.imls.space import Space
from farm.engines.imls.surface import FitPoints, ImlsSurface, Weighting
from farm.kernels.potential import predict

COORDINATES = ["valence", "valence-angles", "inverse-distance"]
VARIABLE = Weighting(0.8, 60.0, 0.01, 4, 9.0, 1e-10)
FIXED = VARIABLE._replace(neighbours=0.0, cutoff=1.2)


@pytest.fixture
def hooh(here):
    return farm.System.read("hooh.xyz")


def around(system, count, seed=0, width=0.2):
    return system.positions + np.random.default_rng(seed).normal(0, width, (count, 4, 3))


def surface_of(system, coordinates, weighting=VARIABLE, gradients=False, function=None):
    space, x = Space.of(system, coordinates, True), around(system, 300)
    x[0, :] = x[0] if function else [[1.8, 0.3, -0.4], [0, 0, 0], [0, 0, 2.7], [0.3, 1.8, 3.1]]
    energies, slopes = (function or (lambda x: predict(Hooh(name="hooh").potential(system), x)))(x)
    samples = FitPoints(space, x, energies, slopes if gradients else np.zeros(0))
    terms = basis.as_array(basis.papers(space, (0, 1, 2, 3)))
    return ImlsSurface(samples, terms, weighting, (0.0, 0.1))


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("coordinates", COORDINATES)
def test_it_reproduces_a_polynomial_in_its_basis(hooh, coordinates, gradients):
    space = Space.of(hooh, coordinates, True)
    terms = basis.as_array(basis.papers(space, (0, 1, 2, 3)))
    factors = np.random.default_rng(1).normal(size=25)

    def energies(x):
        z = space.fitting(space.with_images(space.measure(x)[0]))
        return (np.prod(z[:, None] ** terms, axis=2) @ factors).reshape(2, -1).sum(axis=0)

    def polynomial(x):
        return energies(x), np.array([numerical_gradient(energies, own, 1e-5) for own in x])

    x = around(hooh, 20, seed=2, width=0.1)
    found = predict(
        surface_of(hooh, coordinates, gradients=gradients, function=polynomial).potential(), x
    )
    for ours, exact in zip(found, polynomial(x), strict=True):
        assert ours == pytest.approx(exact, abs=2e-6)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("weighting", [VARIABLE, FIXED, VARIABLE._replace(ridge=1e-2, reach=0.1)])
@pytest.mark.parametrize("coordinates", COORDINATES)
def test_it_interpolates_is_symmetric_and_has_its_exact_gradient(
    hooh, coordinates, weighting, gradients
):
    surface = surface_of(hooh, coordinates, weighting, gradients)
    potential, data = surface.potential(), surface.samples.positions
    assert len(surface.samples.rho) == 599  # the first point is its own image
    found = predict(potential, data[:20])
    assert found[0] == pytest.approx(surface.samples.energies[:20], abs=2e-7)
    x = np.concatenate(
        [
            data[:2],
            data[2:4] + 1e-5 * around(hooh, 2),
            data[4:6] + 0.004 * around(hooh, 2, 1),
            around(hooh, 4, 3),
        ]
    )
    energies, slopes = predict(potential, x)
    assert predict(potential, -x[:, ::-1])[0] == pytest.approx(energies, rel=1e-8, abs=1e-10)
    for own, slope in zip(x, slopes, strict=True):
        numerical = numerical_gradient(lambda batch: predict(potential, batch)[0], own, 1e-5)
        assert slope == pytest.approx(numerical, rel=1e-5, abs=2e-7)


def test_with_every_exchange_a_hydrogen_may_sit_on_either_oxygen(hooh):
    x, terms = (
        around(hooh, 300),
        basis.as_array(basis.papers(Space.of(hooh, "valence", True), (0, 1, 2, 3))),
    )
    energies = predict(Hooh(name="hooh").potential(hooh), x)[0]
    for symmetry, exchanges in (True, 2), ("all", 4):
        space = Space.of(hooh, "inverse-distance", symmetry)
        surface = ImlsSurface(
            FitPoints(space, x, energies, np.zeros(0)), terms, VARIABLE, (0.0, 0.1)
        )
        swapped = predict(surface.potential(), x[:5, [3, 1, 2, 0]])[0]
        assert len(space.orders) == exchanges
        assert (swapped == pytest.approx(energies[:5], abs=1e-6)) == (symmetry == "all")
    with pytest.raises(ValueError, match="they follow the bonds"):
        Space.of(hooh, "valence", "all")


def test_it_equals_the_papers_equations_in_plain_numpy(hooh):
    surface = surface_of(hooh, "valence-angles", FIXED)
    x = around(hooh, 5, seed=4, width=0.1)
    reference = plain_imls(surface)
    for own, energy, gradient in zip(x, *predict(surface.potential(), x), strict=True):
        expected = reference(own)
        assert energy == pytest.approx(expected[0], abs=1e-8)
        assert gradient == pytest.approx(expected[1], abs=1e-6)


def test_crowded_data_are_solved_by_qr(hooh):
    """Two points 1e-4 apart both have the largest weight, which ruins the normal equations."""
    surface = surface_of(hooh, "valence", VARIABLE._replace(epsilon=1e-4))
    x = surface.samples.positions.copy()
    x[2] = x[1] + 1e-4 * around(hooh, 1)[0]
    energies, gradients = predict(Hooh(name="hooh").potential(hooh), x)
    crowded = dataclasses.replace(
        surface, samples=FitPoints(surface.samples.space, x, energies, np.zeros(0))
    )
    found = predict(crowded.potential(), x[1:3])
    assert found[0] == pytest.approx(energies[1:3], abs=1e-10)
    assert found[1] == pytest.approx(gradients[1:3], abs=0.02)


def test_far_from_its_data_it_rises_or_has_no_value(hooh):
    x = np.array([hooh.positions * 0.4, hooh.positions * 3])
    assert (
        predict(surface_of(hooh, "valence", VARIABLE._replace(reach=0.6)).potential(), x)[0] > 1
    ).all()
    assert np.isnan(predict(surface_of(hooh, "valence", FIXED).potential(), x)[0][1])


def test_a_file_gives_the_same_surface_and_damage_is_refused(hooh):
    surface, path = surface_of(hooh, "valence", gradients=True), Path("surface.h5")
    file.save(
        path,
        file.SurfaceFile(surface, surface.samples.energies, surface.samples.gradients, {}, b""),
    )
    x, content = around(hooh, 3, seed=5), path.read_bytes()
    expected = predict(surface.potential(), x)[0].tolist()
    assert predict(file.load(path).surface.potential(), x)[0].tolist() == expected
    start = content.index(surface.samples.positions.tobytes())
    for at in np.random.default_rng(0).integers(start, start + 9000, 10):
        path.write_bytes(content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :])
        with pytest.raises(farm.InputError, match="damaged"):
            file.load(path)
    path.write_bytes(content[:5000])
    with pytest.raises(farm.InputError):
        file.load(path)
