"""A model of hydrogen peroxide that dissociates into two OH radicals.

Morse bonds, with bends and a torsion that fade as a bond stretches. Its geometry, barriers and
frequencies are set to those of Koput, Carter and Handy (1998), and De(O-O) to 54.7 kcal/mol.
"""

import math
from typing import Any

import numpy as np
from numba import carray
from pydantic import StrictBool

from farm.compiled import Potential, kernel
from farm.engines.base import CompiledEngine
from farm.engines.internals import COSINE, DISTANCE, TWIST, add_chain, internals
from farm.errors import InputError
from farm.packing import floats_in, integers_in, packed
from farm.system import System
from farm.units import KCAL_PER_MOL

OO, OH = 1.452, 0.963  # angstrom
BEND = math.cos(math.radians(99.9))
TORSION = (1 - BEND**2) * math.cos(math.radians(112.5))
DEPTH_OO, DEPTH_OH = 54.7 * KCAL_PER_MOL, 107.0 * KCAL_PER_MOL
# Both Morse exponents; the bend and the torsion's three powers; then the couplings: of the bends,
# of O-O with a bend, and the fading with O-O and with O-H. In hartree and angstrom.
CONSTANTS = (2.342, 2.334, 0.1102, 0.005201, 0.0007658, 0.0001702, 0.01218, 0.03001, 0.45, 0.6)


@kernel
def _morse(depth: float, exponent: float, stretch: float) -> tuple[float, float]:
    decay = math.exp(-exponent * stretch)
    return depth * (1 - decay) ** 2, 2 * depth * exponent * decay * (1 - decay)


def _energy(
    positions: Any, atoms: int, dimensions: int, parameters: Any, out: Any, wanted: int
) -> float:
    p = carray(parameters, int(parameters[0]))
    q, slopes, by = np.empty(6), np.zeros((6, 4, 3)), np.zeros(6)
    internals(carray(positions, (4, 3)), integers_in(p, 0), q, slopes)
    of_oo, of_oh, bend, square, cube, fourth, bends, stretch_bend, fade_oo, fade_oh = floats_in(
        p, 1
    )
    energy, by[0] = _morse(DEPTH_OO, of_oo, q[0] - OO)
    fading, twist = math.exp(-fade_oo * (q[0] ** 2 - OO**2)), q[5] - TORSION
    one, two = q[3] - BEND, q[4] - BEND
    soft = twist**2 * (square + twist * (cube + twist * fourth)) + bends * one * two
    by[3], by[4] = fading * bends * two, fading * bends * one
    by[5] = fading * twist * (2 * square + twist * (3 * cube + 4 * twist * fourth))
    for side in (1, 2):
        bond, by[side] = _morse(DEPTH_OH, of_oh, q[side] - OH)
        bent, own = q[2 + side] - BEND, bend * math.exp(-fade_oh * (q[side] ** 2 - OH**2))
        energy += bond
        soft += bent * (own * bent - stretch_bend * (q[0] - OO))
        by[0] -= fading * bent * stretch_bend
        by[side] -= fading * own * bent**2 * 2 * fade_oh * q[side]
        by[2 + side] += fading * (2 * own * bent - stretch_bend * (q[0] - OO))
    by[0] -= 2 * fade_oo * q[0] * fading * soft
    gradient = carray(out, (4, 3))
    gradient[:] = 0.0
    add_chain(slopes, by, gradient)
    return float(energy + fading * soft)


def _chain(system: System) -> tuple[int, int, int, int]:
    """The atoms in the order H, O, O, H."""
    symbols, x = np.array(system.symbols), system.positions
    if sorted(symbols) != [*"HHOO"] or system.charge or system.multiplicity != 1:
        raise InputError("engine: hooh treats one neutral singlet H2O2 only")
    (h, g), (o, p) = (
        np.flatnonzero(symbols == "H").tolist(),
        np.flatnonzero(symbols == "O").tolist(),
    )
    straight, crossed = (
        np.linalg.norm(x[[h, g]] - x[pair], axis=1).sum() for pair in ([o, p], [p, o])
    )
    return (h, o, p, g) if straight < crossed else (h, p, o, g)


class Hooh(CompiledEngine):
    """A compiled model of hydrogen peroxide, whose O-O bond can break."""

    reads_geometry = True

    couplings: StrictBool = True
    """Without them, the coordinates are independent but for the bends' fading: a crude guide."""

    def check(self, system: System) -> None:
        super().check(system)
        _chain(system)

    def potential(self, system: System) -> Potential:
        h, o, p, g = _chain(system)
        table = [(DISTANCE, i, j, 0, 0) for i, j in ((o, p), (o, h), (p, g))]
        table += [(COSINE, h, o, p, 0), (COSINE, g, p, o, 0), (TWIST, h, o, p, g)]
        constants = CONSTANTS if self.couplings else (*CONSTANTS[:6], 0, 0, 0.3, 0)
        return Potential.of(_energy, packed(table, constants))
