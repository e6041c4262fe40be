"""How long a liquid must be sampled.

Its structure changes over picoseconds to tens of them, and the kinetic energies follow. A shorter
run sees only their fast noise, so its samples look independent and its error bar is too small.
"""

import math
from collections.abc import Iterable

import numpy as np

from drivers.common.rings.polymer import RingPolymer
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, FEMTOSECOND

_PICOSECONDS = 100
_BEYOND_VIBRATION = 0.5 * ANGSTROM
_MOST_ATOMS = 200  # whose distances are compared


def _picoseconds(polymer: RingPolymer) -> float:
    return polymer.counted * polymer.ring.timestep / (1000 * FEMTOSECOND)


def has_flowed(system: System, positions: Floats) -> bool:
    """Whether most distances between a cell's atoms have changed by more than they vibrate.

    Those of a crystal have not, nor have those of one molecule that turns in a box.
    """
    if system.cell is None or len(positions) < 2:
        return False
    lattice = system.lattice
    stride = math.ceil(len(positions) / _MOST_ATOMS)
    first, second = stride * np.array(np.triu_indices(len(positions[::stride]), 1))
    before, after = (x[second] - x[first] for x in (system.positions, positions))
    shifts = np.rint(before @ lattice[3:].T) @ lattice[:3]
    changes = np.linalg.norm(after - shifts, axis=1) - np.linalg.norm(before - shifts, axis=1)
    return bool(np.median(np.abs(changes)) > _BEYOND_VIBRATION)


def is_brief_liquid(polymer: RingPolymer) -> bool:
    is_brief = _picoseconds(polymer) < _PICOSECONDS
    return is_brief and has_flowed(polymer.system, polymer.state.motion.centroids)


def liquid_warnings(polymers: Iterable[RingPolymer], advice: str) -> list[str]:
    if not (brief := [_picoseconds(polymer) for polymer in polymers if is_brief_liquid(polymer)]):
        return []
    text = (
        f"The run is short for a liquid: {min(brief):.2g} ps, where its structure takes "
        f"{_PICOSECONDS} ps or more to average out. Its error bars may be several times too small. "
    )
    return [explained("short-run", text + advice)]
