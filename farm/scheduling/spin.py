"""Watching S^2, which shows when an unrestricted SCF has changed state."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import counted
from farm.scheduling.requests import Batch

_JUMP = 0.1  # in S^2
_NEAR = 0.2  # bohr: the furthest that an atom moves between neighbours on a path
_CONTAMINATED = 1.1  # times S (S + 1)


@dataclass
class SpinRecord:
    """What a run has seen. A checkpoint holds it."""

    lowest: float | None = None
    highest: float | None = None
    jumps: int = 0
    worst_excess: float = 1.0  # the largest S^2 of an open shell, over S (S + 1)

    def warnings(self) -> list[str]:
        warnings = []
        if self.jumps:
            warnings.append(
                explained(
                    "spin-state",
                    f"S^2 jumped by over {_JUMP} between neighbouring geometries, "
                    f"{counted(self.jumps, 'time')}. The SCF has probably changed state there, so "
                    "the surface has a kink, or with MP2 a step. Look at s_squared along the path.",
                )
            )
        if self.worst_excess > _CONTAMINATED:
            warnings.append(
                explained(
                    "spin-state",
                    f"S^2 is up to {self.worst_excess - 1:.0%} above that of a pure spin state, "
                    "so these energies are doubtful. DFT and ROHF suffer less from that than UHF "
                    "and MP2.",
                )
            )
        return warnings


@dataclass
class SpinWatch:
    record: SpinRecord = field(default_factory=SpinRecord)
    # By path and slot: the last geometry and S^2. It holds the path too, whose id stays its own.
    _last: dict[tuple[int, int], tuple[Any, Floats, float]] = field(default_factory=dict)

    def note(self, batch: Batch) -> None:
        """A path is the geometries that continue each other's orbitals."""
        record = self.record
        multiplicity = batch.molecule.multiplicity
        for index, details in batch.results.details.items():
            if (spin := details.get("s_squared")) is None:
                continue
            record.lowest = spin if record.lowest is None else min(record.lowest, spin)
            record.highest = spin if record.highest is None else max(record.highest, spin)
            if multiplicity > 1:
                record.worst_excess = max(record.worst_excess, 4 * spin / (multiplicity**2 - 1))
            if batch.orbitals is not None:
                key = (id(batch.orbitals), batch.slot(index))
                x = batch.request.positions[index]
                if key in self._last:
                    record.jumps += is_jump(*self._last[key][1:], x, spin)
                self._last[key] = batch.orbitals, x.copy(), spin


def is_jump(before: Floats, spin_before: float, after: Floats, spin_after: float) -> bool:
    is_near = before.shape == after.shape and np.linalg.norm(after - before, axis=1).max() < _NEAR
    return bool(is_near and abs(spin_after - spin_before) > _JUMP)
