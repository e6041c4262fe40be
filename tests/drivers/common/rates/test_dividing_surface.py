"""Transition-state rates from independent samples of known distributions."""

import numpy as np
import pytest
from support.jobs import run

from drivers.common.rates.dividing_surface import DividingSurface, rate_of
from drivers.common.rates.settings import SurfaceRateSettings
from drivers.common.statistics.mbar import Mbar


def contact_pair(r):
    return 3.6 * ((2.8 / r) ** 12 - 2 * (2.8 / r) ** 6) + 2.5 * np.exp(-(((r - 3.7) / 0.35) ** 2))


def smooth_bottleneck(r):
    return 20 * ((2.3 / r) ** 12 - (2.3 / r) ** 6)


@pytest.mark.parametrize("wall", [6, 8, 12])
@pytest.mark.parametrize("potential", [contact_pair, smooth_bottleneck])
def test_the_rate_is_unbiased_however_much_room_lies_beyond_the_barrier(potential, wall):
    rng, count, r = np.random.default_rng(0), 30_000, np.linspace(2, wall, 100_001)
    density = r**2 * np.exp(-potential(r))
    below = np.cumsum(density) * (r[1] - r[0])
    exact = np.interp(3.7, r, density) / np.interp(3.7, r, below) / np.sqrt(2 * np.pi)
    settings = SurfaceRateSettings(coordinate="r", surface=3.7, reactant="below")
    mbar, ones, misses = Mbar([[count]], np.zeros((count, 1))), np.ones(count), []
    for _ in range(30):
        samples = np.interp(rng.uniform(0, below[-1], count), below, r)
        found = DividingSurface(mbar, settings, samples, ones, ones).flux().log
        value = rate_of(found.value[0], 1.0)
        error = value * mbar.error(found.influence)[0]
        misses.append(np.log(value / exact) * value / error)
    print(np.mean(misses), np.std(misses), error / value)
    assert abs(np.mean(misses)) < 0.7 and np.std(misses) < 1.5


def test_a_dihedral_that_wraps_is_reported():
    job = {"system": {"geometry": "hooh.xyz"}, "engine": {"name": "hooh"}}
    job["coordinates"] = {"signed": "dihedral(1, 2, 3, 4)", "folded": "abs(signed)"}
    found = run(job, mc={"temperature": "3000 K", "steps": 40_000, "wall": "distance(2, 3) < 2"})
    assert [text.split()[2] for text in found.warnings if "jumps" in text] == ["signed"]


def test_a_rate_along_a_dihedral_that_passes_through_trans_is_warned_of():
    job = {"system": {"geometry": "hooh.xyz"}, "engine": {"name": "hooh"}}
    job["coordinates"] = {"signed": "dihedral(1, 2, 3, 4)"}
    rates = {"turn": {"coordinate": "signed", "surface": 0, "reactant": "above"}}
    found = run(job, mc={"temperature": "300 K", "steps": 10_000, "rates": rates})
    (warning,) = [text for text in found.warnings if "jumps" in text]
    assert "a rate along it" in warning
