"""Noticing that a cluster has come apart."""

from collections.abc import Iterable

import numpy as np

from drivers.common.structure.coordinates import distance
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM
from farm.kernels.compiled import kernel

_WALL = 'Confine every part with a wall, such as wall = "distance(1, 4) < 5"'
_BROKEN = 5 * ANGSTROM
_ESCAPED = 15 * ANGSTROM  # beyond any usual wall, so a part that the wall leaves out


@kernel
def widest_gap(x: Floats) -> float:
    """The longest edge of the minimum spanning tree: how far apart the two furthest parts are."""
    reach = np.empty(len(x))  # from the tree; negative once inside it
    for atom in range(len(x)):
        reach[atom] = np.inf
    newest = 0
    widest = 0.0
    for _ in range(len(x) - 1):
        reach[newest], nearest = -1.0, -1
        for atom in range(len(x)):
            if reach[atom] >= 0:
                reach[atom] = min(reach[atom], distance(x, atom, newest))
                if nearest < 0 or reach[atom] < reach[nearest]:
                    nearest = atom
        newest = nearest
        widest = max(widest, reach[nearest])
    return widest


def cluster_warnings(
    system: System, gaps: Iterable[float], has_wall: bool, advice: str = _WALL
) -> list[str]:
    """`gaps` has the widest gap that each walker has seen."""
    if system.is_model or system.cell is not None:
        return []
    limit = max(_ESCAPED if has_wall else _BROKEN, widest_gap(system.positions) + 3 * ANGSTROM)
    if not (broken := [gap for gap in gaps if gap > limit]):
        return []
    return [
        explained(
            "cluster-broke-up",
            f"The cluster broke up in {len(broken)} of the walkers: its parts came "
            f"{max(broken) / ANGSTROM:.1f} angstrom apart, so the averages include separate "
            f"fragments. {advice}.",
        )
    ]
