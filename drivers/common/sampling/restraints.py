"""Windows and umbrellas, which keep a chain to a part of its space."""

import math
from typing import Any, NamedTuple

from drivers.common.structure.coordinates import differentiate, evaluate, margin
from farm.basics.arrays import Floats
from farm.inputs.expressions import Code, assemble
from farm.kernels.compiled import kernel

_ENTRY = 50.0  # kT for each unit by which a chain is still outside its window


class Restraint(NamedTuple):
    """A window, and an umbrella that is worth kT / 2 at `width` from `centre`."""

    inside: Code = assemble([])
    coordinate: Code = assemble([])
    centre: float = 0.0
    width: float = 1.0
    period: float = 0.0


@kernel
def _wrapped(offset: Any, period: float) -> Any:
    return (offset + period / 2) % period - period / 2 if period else offset


@kernel
def umbrella(offset: Any, width: float, period: float) -> Any:
    """The harmonic restraint (offset / width)^2 / 2 in kT, for a number or an array."""
    return (_wrapped(offset, period) / width) ** 2 / 2


@kernel
def bias_at(restraint: Restraint, x: Floats, may_be_outside: bool) -> float:
    """A restraint's energy in kT. It is infinite outside a window that the chain has entered."""
    outside = max(0.0, -margin(restraint.inside, x))
    if outside and not may_be_outside:
        return math.inf
    if not restraint.coordinate.outputs:
        return _ENTRY * outside
    offset = evaluate(restraint.coordinate, x)[0] - restraint.centre
    return float(_ENTRY * outside + umbrella(offset, restraint.width, restraint.period))


@kernel
def add_umbrella_gradient(restraint: Restraint, x: Floats, gradient: Floats) -> None:
    """In kT per bohr."""
    if not restraint.coordinate.outputs:
        return
    offset = _wrapped(evaluate(restraint.coordinate, x)[0] - restraint.centre, restraint.period)
    direction = differentiate(restraint.coordinate, x)
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            gradient[atom, axis] += offset / restraint.width**2 * direction[0, atom, axis]
