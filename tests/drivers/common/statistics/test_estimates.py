import numpy as np
import pytest
from scipy.signal import lfilter

from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.statistics.estimates import Samples, sampling_warnings, variance_of_sum
from farm.kernels.compiled import kernel


@kernel
def _add_all(blocks, rows, log_weights):
    for index in range(len(rows)):
        add_sample(blocks, rows[index], log_weights[index])


def samples_of(*series, log_weight=np.zeros_like):
    """The columns are x, the weight, and x weighted."""
    replicas = [Blocks.empty(1, 1) for _ in series]
    for blocks, x in zip(replicas, series, strict=True):
        _add_all(blocks, np.column_stack([x, x, x]), log_weight(x))
    return Samples(replicas)


def correlated(rng, count, poles):
    """A stationary Gaussian series of unit variance."""
    response = lfilter([1], np.poly(poles).real, np.eye(1, 3000)[0])
    noise = rng.standard_normal(count + 1000) / np.linalg.norm(response)
    return lfilter([1], np.poly(poles).real, noise)[1000:]


@pytest.mark.parametrize("replicas", [1, 4])
@pytest.mark.parametrize("poles", [[0.0], [0.9], 0.97 * np.exp([0.2j, -0.2j])])
def test_error_bars_cover_the_truth_two_times_in_three(poles, replicas):
    """Weights exp(x / 2) move a unit Gaussian's mean to 1/2, whatever their common factor."""
    rng, hits = np.random.default_rng(1), []
    for _ in range(300):
        series = [correlated(rng, 12_000 // replicas, poles) for _ in range(replicas)]
        found = samples_of(*series, log_weight=lambda x: x / 2 + 5000).estimate(
            lambda m: np.column_stack([m[:, 0], m[:, 2], (1 + m[:, 0]) / (1 + m[:, 2])])
        )
        hits.append(np.abs(found.value - [0, 0.5, 2 / 3]) < found.error)
    assert np.mean(hits, axis=0) == pytest.approx(0.683, abs=0.09)


def test_replicas_that_are_stuck_apart_widen_the_error_bar():
    """Four replicas are Student's t with 3 degrees of freedom, which covers 61%."""
    rng, hits = np.random.default_rng(4), []
    for _ in range(200):
        series = rng.standard_normal((4, 512)) + rng.normal(0, 0.3, (4, 1))
        found = samples_of(*series).estimate().part(0)
        hits.append(abs(found.value) < found.error)
    assert np.mean(hits) == pytest.approx(0.61, abs=0.1)


def test_the_correlation_time_and_the_effective_weights():
    rng = np.random.default_rng(2)
    times = [samples_of(correlated(rng, 50_000, [0.8])).correlation_times() for _ in range(40)]
    assert np.mean(times) == pytest.approx(0.5 * 1.8 / 0.2, rel=0.15)
    weighted = samples_of(rng.standard_normal(100_000), log_weight=lambda x: x / 2)
    assert weighted.effective_weights() == pytest.approx(100_000 * np.exp(-0.25), rel=0.02)


def test_short_and_drifting_runs_are_noticed_and_sound_ones_are_not():
    rng = np.random.default_rng(3)

    def warnings(x):
        return " ".join(sampling_warnings({"x": samples_of(x).estimate().part(0)}))

    assert not any(warnings(correlated(rng, 20_000, [0.9])) for _ in range(20))
    assert "short" in warnings(correlated(rng, 1000, [0.99]))
    assert "drifting" in warnings(correlated(rng, 20_000, [0.9]) + 3 * 0.9995 ** np.arange(20_000))


def test_a_dozen_hops_never_give_a_tiny_error_bar():
    rng, scores = np.random.default_rng(0), []
    for _ in range(600):
        sides = np.cumprod(np.where(rng.random(312) < 13 / 312, -1.0, 1.0))
        error = np.sqrt(variance_of_sum([(sides - sides.mean())[:, None]])[0]) / len(sides)
        scores.append(abs(sides.mean()) / error)
    assert np.mean(np.array(scores) > 4) < 0.018  # without the lower bound, 0.027
