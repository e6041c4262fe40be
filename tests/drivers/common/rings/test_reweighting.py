"""The correction from a guide to the engine, in a Gaussian whose averages are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

import farm
from drivers.common.rings.reweighting import EXACT, PLAIN, WITH_VARIATES, Reweighting

STIFFER = 0.2


@pytest.mark.parametrize(("count", "memory"), [(16, 0.0), (400, 0.0), (2000, 0.9)])
def test_its_error_bar_is_the_scatter_of_its_value(count, memory):
    """With the engine 20% stiffer, <x^2> falls from 1 to 1 / 1.2."""
    rng, system = np.random.default_rng(0), farm.System.read("water.xyz")
    found = []
    for _ in range(300):
        noise = np.sqrt(1 - memory**2) * rng.standard_normal(count + 100)
        squares = lfilter([1], [1, -memory], noise)[100:] ** 2
        rows = np.zeros((count, 1, 2, 3))
        rows[..., 0] = squares[:, None, None]
        rows[:, 0, 1, 1:] = -STIFFER * squares[:, None] / 2
        found.append(Reweighting(0, [rows], system).correction(lambda means: means))
    values, errors = np.array(found)[..., 0].T
    exact = 1 / (1 + STIFFER) - 1
    assert values.mean() == pytest.approx(exact, abs=-exact * 2 / count + values.std() / 5)
    assert 0.85 < np.sqrt(np.mean(errors**2)) / values.std() < 1.3


def test_the_noise_of_a_sample_of_each_path_is_no_bias():
    """The engine is the guide, but the beads that it sees are off by a noise that has no mean."""
    noise = 0.3 * np.random.default_rng(0).standard_normal(40_000)
    rows = np.zeros((len(noise), 1, 2, 3))
    rows[:, 0, 1] = np.column_stack([noise, -noise, -noise])
    system = farm.System.read("water.xyz")
    whole, plain, with_variates = (
        Reweighting(0, [rows], system, product).correction(lambda means: means)
        for product in (EXACT, PLAIN, WITH_VARIATES)
    )
    assert whole[0] == pytest.approx(-noise.var(), rel=0.1)
    assert abs(plain[0]) < 1.2 * plain[1] < 0.07
    assert abs(with_variates[0]) < 3 * with_variates[1]
    assert with_variates[1] == pytest.approx(
        noise.std() / len(noise) ** 0.5, rel=0.4
    )  # of 32 batches
