"""The frozen core, defined once so that every program freezes the same orbitals."""

from __future__ import annotations

from typing import Iterable

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)


def frozen_orbitals(setting: bool | int, atoms: Iterable[tuple[int, int]]) -> int:
    """Each atom freezes the preceding noble gas, less what a core potential has removed.

    `atoms` gives the atomic number and the electrons in the core potential.
    """
    if setting is not True:
        return int(setting)
    return sum(
        max(0, max(gas for gas in _NOBLE_GASES if gas < number) - removed) // 2
        for number, removed in atoms
    )
