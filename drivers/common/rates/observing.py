"""What a sampler records for a rate: each coordinate's speed, and the frames near a surface."""

import math

from drivers.common.structure.coordinates import differentiate
from farm.basics.arrays import Floats, Integers
from farm.inputs.expressions import Code
from farm.kernels.compiled import kernel

# A kept frame's row: its distance from the surface, its step, and then its sample and positions.
DISTANCE, WHEN, SAMPLE = range(3)


@kernel
def speeds(code: Code, masses: Floats, x: Floats, out: Floats) -> None:
    """Each coordinate's mass-weighted gradient, sqrt(sum over atoms of |dq/dr|^2 / m).

    Times sqrt(kT / 2 pi), this is the mean forward velocity of q, which a transition-state rate
    needs (eq. 6 of Iftimie et al., 2000).
    """
    gradients = differentiate(code, x)
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            for i in range(len(out)):
                out[i] += gradients[i, atom, axis] ** 2 / masses[atom]
    for i in range(len(out)):
        out[i] = math.sqrt(out[i])


@kernel
def keep_if_near(
    rows: Floats, columns: Integers, level: float, sample: Floats, x: Floats, step: int
) -> None:
    """Let a sample replace the furthest of the `rows` that are kept for a dividing surface.

    `columns` and `level` are that surface's, from `Layout.surfaces`.
    """
    apart = abs(sample[columns[0]] - level)
    furthest = 0
    for at in range(len(rows)):
        furthest = at if rows[at, DISTANCE] > rows[furthest, DISTANCE] else furthest
    is_allowed = columns[1] < 0 or sample[columns[1]] >= 0
    if is_allowed and apart < rows[furthest, DISTANCE]:
        row = rows[furthest]
        flat = x.reshape(-1)
        row[DISTANCE] = apart
        row[WHEN] = step
        for i in range(len(row) - SAMPLE):
            row[SAMPLE + i] = sample[i] if i < len(sample) else flat[i - len(sample)]
