"""Our MBAR beside pymbar's, on umbrella windows in a harmonic well."""

import numpy as np
import pytest
from pymbar import MBAR

from drivers.common.statistics.mbar import Mbar

CENTRES, STIFFNESS, COUNTS = np.array([0.0, 0.8, 1.6, 2.4, 3.2]), 4.0, [3000, 1500, 2000, 900, 2500]


def windows(seed):
    rng, width = np.random.default_rng(seed), (1 + STIFFNESS) ** -0.5
    means = CENTRES * STIFFNESS / (1 + STIFFNESS)
    x = np.concatenate([rng.normal(m, width, n) for m, n in zip(means, COUNTS, strict=True)])
    bias = STIFFNESS / 2 * (x[:, None] - CENTRES) ** 2
    bias[x < -0.5, -1] = np.inf  # a hard window, far from its own samples
    return np.array([x, x**2, x > 2]), bias


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:pymbar")
def test_weights_averages_and_errors_agree_with_pymbar():
    ratios = []
    for seed in range(12):
        values, bias = windows(seed)
        ours = Mbar([[count // 2, count - count // 2] for count in COUNTS], bias)
        energies = np.vstack([np.minimum(bias.T, 500), np.zeros(len(bias))])
        theirs = MBAR(energies, [*COUNTS, 0], solver_protocol="robust")
        assert ours.weights == pytest.approx(theirs.weights()[:, -1], rel=1e-6)
        average = ours.average(values.T)
        found = [theirs.compute_expectations(own) for own in values]
        assert average.value == pytest.approx([own["mu"][-1] for own in found], rel=1e-6)
        ratios.append(ours.error(average.influence) / [own["sigma"][-1] for own in found])
    # Theirs takes the samples for independent, and ours measures that to about 10% in each run.
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.1)
