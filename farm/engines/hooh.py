"""A model of hydrogen peroxide that dissociates into two OH radicals.

Morse bonds, with bends and a torsion that fade as a bond stretches. Its geometry, barriers and
frequencies are set to those of Koput, Carter and Handy (1998), and De(O-O) to 54.7 kcal/mol.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from pydantic import StrictBool

from farm.basics.errors import InputError
from farm.chemistry.internals import COSINE, DISTANCE, TWIST, add_chain_rule, internals
from farm.chemistry.system import System
from farm.chemistry.units import KCAL_PER_MOL
from farm.engines.base import CompiledEngine
from farm.kernels.compiled import kernel
from farm.kernels.packing import floats_in, integers_in, packed, places
from farm.kernels.potential import Potential

OO, OH = 1.452, 0.963  # angstrom
BEND = math.cos(math.radians(99.9))
TORSION = (1 - BEND**2) * math.cos(math.radians(112.5))
DEPTH_OO, DEPTH_OH = 54.7 * KCAL_PER_MOL, 107.0 * KCAL_PER_MOL


class Constants(NamedTuple):
    """In hartree and angstrom."""

    morse_oo: float = 2.342  # the exponents of the bonds
    morse_oh: float = 2.334
    bend: float = 0.1102
    torsion_square: float = 0.005201
    torsion_cube: float = 0.0007658
    torsion_fourth: float = 0.0001702
    bend_bend: float = 0.01218  # the couplings
    stretch_bend: float = 0.03001
    fading_oo: float = 0.45  # of bends and torsion, as a bond stretches
    fading_oh: float = 0.6


_TABLE, _CONSTANTS = range(2)  # the packed arrays
_AT: Any = places(Constants)


@kernel
def _morse(depth: float, exponent: float, stretch: float) -> tuple[float, float]:
    decay = math.exp(-exponent * stretch)
    return depth * (1 - decay) ** 2, 2 * depth * exponent * decay * (1 - decay)


def _energy(
    positions: Any, atoms: int, dimensions: int, parameters: Any, out: Any, wanted: int
) -> float:
    p = carray(parameters, int(parameters[0]))
    q = np.empty(6)
    jacobian = np.zeros((6, 4, 3))
    derivatives = np.zeros(6)
    internals(carray(positions, (4, 3)), integers_in(p, _TABLE), q, jacobian)
    c = floats_in(p, _CONSTANTS)
    bend, bends, stretch_bend = c[_AT.bend], c[_AT.bend_bend], c[_AT.stretch_bend]
    square, cube, fourth = c[_AT.torsion_square], c[_AT.torsion_cube], c[_AT.torsion_fourth]
    fade_oo, fade_oh = c[_AT.fading_oo], c[_AT.fading_oh]
    energy, derivatives[0] = _morse(DEPTH_OO, c[_AT.morse_oo], q[0] - OO)
    fading = math.exp(-fade_oo * (q[0] ** 2 - OO**2))
    twist = q[5] - TORSION
    one, two = q[3] - BEND, q[4] - BEND
    soft = twist**2 * (square + twist * (cube + twist * fourth)) + bends * one * two
    derivatives[3], derivatives[4] = fading * bends * two, fading * bends * one
    derivatives[5] = fading * twist * (2 * square + twist * (3 * cube + 4 * twist * fourth))
    for side in (1, 2):
        bond, derivatives[side] = _morse(DEPTH_OH, c[_AT.morse_oh], q[side] - OH)
        bent = q[2 + side] - BEND
        stiffness = bend * math.exp(-fade_oh * (q[side] ** 2 - OH**2))
        energy += bond
        soft += bent * (stiffness * bent - stretch_bend * (q[0] - OO))
        derivatives[0] -= fading * bent * stretch_bend
        derivatives[side] -= fading * stiffness * bent**2 * 2 * fade_oh * q[side]
        derivatives[2 + side] += fading * (2 * stiffness * bent - stretch_bend * (q[0] - OO))
    derivatives[0] -= 2 * fade_oo * q[0] * fading * soft
    gradient = carray(out, (4, 3))
    gradient[:] = 0.0
    add_chain_rule(jacobian, derivatives, gradient)
    return float(energy + fading * soft)


def _chain(system: System) -> tuple[int, int, int, int]:
    """The atoms in the order H, O, O, H."""
    symbols = np.array(system.symbols)
    x = system.positions
    if sorted(symbols) != [*"HHOO"] or system.charge or system.multiplicity != 1:
        raise InputError("engine: hooh treats one neutral singlet H2O2 only")
    h, g = np.flatnonzero(symbols == "H").tolist()
    o, p = np.flatnonzero(symbols == "O").tolist()
    straight, crossed = (
        np.linalg.norm(x[[h, g]] - x[pair], axis=1).sum() for pair in ([o, p], [p, o])
    )
    return (h, o, p, g) if straight < crossed else (h, p, o, g)


class Hooh(CompiledEngine):
    """A compiled model of hydrogen peroxide, whose O-O bond can break."""

    reads_geometry = True

    couplings: StrictBool = True
    """Couple the coordinates. Otherwise they are independent but for the bends' fading, which makes
    a crude guide."""

    def check(self, system: System) -> None:
        super().check(system)
        _chain(system)

    def potential(self, system: System) -> Potential:
        h, o, p, g = _chain(system)
        table = [(DISTANCE, i, j, 0, 0) for i, j in ((o, p), (o, h), (p, g))]
        table += [(COSINE, h, o, p, 0), (COSINE, g, p, o, 0), (TWIST, h, o, p, g)]
        constants = Constants()
        if not self.couplings:
            constants = Constants(bend_bend=0, stretch_bend=0, fading_oo=0.3, fading_oh=0)
        return Potential.of(_energy, packed(table, constants))
