"""The correction from a guide to the engine, in a Gaussian whose averages are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

import farm
from drivers.common.rings.reweighting import Reweighting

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
