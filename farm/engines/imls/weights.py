"""Which data count at a point, and how much. Equation numbers are those of Guo et al. (2004).

Every length here is squared.
"""

import math

from farm.basics.arrays import Floats
from farm.kernels.compiled import vector_kernel

_ALPHA = 7.0


@vector_kernel
def _square(x: float) -> float:
    return x * x


@vector_kernel
def distances(data: Floats, point: Floats, out: Floats) -> None:
    """Fill in a point's squared distance from each column of `data`, (coordinates, points)."""
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(point)):
        for i in range(len(out)):
            apart = data[k, i] - point[k]
            out[i] += apart * apart


@vector_kernel
def smooth_count(squares: Floats, cutoff: float) -> tuple[float, float]:
    """A count of the neighbours that is smooth, and its derivative by ln(cutoff)."""
    count = 0.0
    derivative = 0.0
    inverse = 1 / cutoff
    for i in range(len(squares)):
        fourth = _square(_square(squares[i] * inverse))
        left = 1 - fourth if fourth < 1 else 0.0
        count += left * _square(left)
        derivative += 12 * fourth * _square(left)
    return count, derivative


@vector_kernel
def variable_cutoff(squares: Floats, wanted: float, cutoff: float) -> tuple[float, float]:
    """The cut-off that gives this smooth count, from a first guess; and that derivative."""
    low = 0.0
    high = 1e300
    derivative = 0.0
    for _ in range(100):
        count, derivative = smooth_count(squares, cutoff)
        low, high = (cutoff, high) if count < wanted else (low, cutoff)
        step = (
            math.log(wanted / count) * count / derivative
            if count > 0 and derivative > 0
            else wanted - count
        )
        cutoff *= math.exp(max(-1.0, min(1.0, step)))
        if abs(step) < 1e-6:  # Newton's last step leaves the square of that
            break
        if not low < cutoff < high:
            cutoff = math.sqrt(low * high)
    return cutoff, derivative


@vector_kernel
def add_count_gradient(
    data: Floats, point: Floats, squares: Floats, cutoff: float, factor: float, out: Floats
) -> None:
    """Add `factor` times minus the smooth count's gradient to `out`. It spoils `squares`."""
    inverse = 1 / cutoff
    for i in range(len(squares)):
        share = squares[i] * inverse
        squares[i] = (
            share * _square(share) * _square(1 - _square(_square(share))) if share < 1 else 0.0
        )
    for k in range(len(point)):
        total = 0.0
        for i in range(len(squares)):
            total += squares[i] * (point[k] - data[k, i])
        out[k] += 24 * factor * inverse * total


@vector_kernel
def fill_weights(squares: Floats, cutoff: float, epsilon: float, power: int, out: Floats) -> None:
    """The weight of each neighbour, at the distance d (eqs. 8 to 10).

        w = S / (d^2 + epsilon^2)^power,  with the damping  S = tanh^3(7 (1 - d^2 / cutoff^2))

    The rows of `out` are the root of w, 1 / (d^2 + epsilon^2), and S' / S.
    """
    inverse = 1 / cutoff
    for i in range(len(squares)):
        # exp(-2 y) - 1 by its series and five squarings, which vectorise as tanh does not
        y = -_ALPHA / 16 * (1 - squares[i] * inverse)
        e = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
        e = y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * e)))))
        for _ in range(5):
            e *= 2 + e
        tanh = -e / (2 + e)
        out[0, i] = tanh * _square(tanh)
        out[1, i] = 1 / (squares[i] + epsilon)
        out[2, i] = -3 * _ALPHA * inverse * (1 / tanh - tanh)
    for _ in range(power):
        for i in range(len(squares)):
            out[0, i] *= out[1, i]
    for i in range(len(squares)):
        out[0, i] = math.sqrt(out[0, i])
