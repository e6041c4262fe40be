"""Holding a cluster together, and noticing that it has come apart."""

import math
from collections.abc import Iterable

from drivers.common.structure.coordinates import widest_gap
from farm.basics.advice import explained
from farm.chemistry.system import System
from farm.chemistry.topology import Topology
from farm.chemistry.units import ANGSTROM
from farm.runs.results import Value

_WALL = 'Confine every part with a wall, such as wall = "gap() < 4"'
_NARROWEST_WALL, _ROOM = 4 * ANGSTROM, 1.5 * ANGSTROM  # the second is beyond the starting gap
_BROKEN = 5 * ANGSTROM
_ESCAPED = 15 * ANGSTROM  # beyond any usual wall, so a part that the wall leaves out


def usual_wall(system: System) -> str:
    """The condition that holds a cluster together. It is empty for any other system."""
    if system.is_model or system.cell is not None or len(Topology(system).molecules) == 1:
        return ""
    gap = max(_NARROWEST_WALL, widest_gap(system.positions) + _ROOM)
    return f"gap() < {math.ceil(2 * round(gap / ANGSTROM, 6)) / 2:g}"


def wall_results(wall: str | None) -> dict[str, Value]:
    return {"wall": Value(wall)} if wall else {}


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
