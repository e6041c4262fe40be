import numpy as np
import pytest
from scipy.signal import lfilter

from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.statistics.equilibration import unequilibrated_share, without_start
from drivers.common.statistics.estimates import Samples


def series(rng, offset, steps=4000, memory=0.95):
    """It has a variance of 1, and begins so far from its mean of 0."""
    noise = rng.standard_normal(steps) * np.sqrt(1 - memory**2)
    noise[0] = rng.standard_normal() + offset
    return lfilter([1], [1, -memory], noise)[:, None]


def test_a_series_in_equilibrium_is_seldom_cut_and_one_from_far_away_loses_its_bias():
    rng = np.random.default_rng(0)
    shares = [unequilibrated_share([series(rng, 0)]) for _ in range(200)]
    assert np.mean(shares) < 0.005
    far = [series(rng, 100) for _ in range(200)]
    means = [one[int(unequilibrated_share([one]) * len(one)) :].mean() for one in far]
    assert np.mean(far) > 0.45 and abs(np.mean(means)) < 3 * np.std(means) / np.sqrt(200)


def test_many_replicas_show_a_transient_that_is_hardly_above_the_noise_of_one():
    rng = np.random.default_rng(1)
    replicas = [series(rng, 1.5, steps=200) for _ in range(400)]
    assert unequilibrated_share(replicas) > 0.2


def test_blocks_without_their_start_are_like_blocks_that_never_had_it():
    rng = np.random.default_rng(2)
    values = rng.standard_normal((4096, 3)) + np.where(np.arange(4096) < 1024, 50.0, 0.0)[:, None]
    logs = 0.5 * rng.standard_normal(4096)
    whole, late = Blocks.empty(1, 1, 64), Blocks.empty(1, 1, 64)
    for step, (row, log_weight) in enumerate(zip(values, logs, strict=True)):
        for blocks in [whole, late][: 1 + (step >= 1024)]:
            add_sample(blocks, row, log_weight)
    cut, exact = Samples([without_start(whole, 0.25)]), Samples([late])
    assert cut.estimate().value[::2] == pytest.approx(exact.estimate().value[::2])
    assert cut.variances() == pytest.approx(exact.variances(), rel=0.05)
    assert cut.effective_weights() == pytest.approx(exact.effective_weights(), rel=0.05)
