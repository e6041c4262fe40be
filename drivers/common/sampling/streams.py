"""Random numbers that depend on a walker's key and its step alone."""

import math
from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel
from farm.runs.driver import Job


def key_of(job: Job, *index: int) -> int:
    return int(job.rng(*index).integers(2**63))


@kernel
def _scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def stream(key: int, step: int) -> Any:
    """SplitMix64 (Steele, Lea and Flood, 2014), which can be keyed by the step at no cost."""
    state = np.empty(1, dtype=np.uint64)
    state[0] = _scramble(np.uint64(key) ^ _scramble(np.uint64(step)))
    return state


@kernel
def uniform(rng: Any) -> float:
    """Between 0 and 1, and neither of them."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    return (float(_scramble(rng[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def pick(weights: Floats, rng: Any) -> int:
    left = uniform(rng) * weights.sum()
    for index in range(len(weights)):
        left -= weights[index]
        if left <= 0:
            return index
    return int(weights.argmax())


@kernel
def normal_pair(rng: Any) -> tuple[float, float]:
    """Marsaglia's polar method."""
    while True:
        u, v = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        square = u * u + v * v
        if square < 1:
            factor = math.sqrt(-2 * math.log(square) / square)
            return factor * u, factor * v
