"""How long an evaluation may take before it is taken for hung."""

import math
from collections.abc import Hashable

PATIENCE = 3600.0  # seconds: the shortest default limit, and the wait before a warning
_MARGIN = 100


class Deadlines:
    """A task is judged by others of its kind: the same molecule, with or without a gradient.

    A first gradient may cost a hundred energies, and a first large molecule a million small ones.
    """

    def __init__(self, stated: float | None) -> None:
        self._stated = stated
        self._longest: dict[Hashable, float] = {}

    def note(self, kind: Hashable, seconds: float) -> None:
        if seconds >= self._longest.get(kind, 0.0):
            self._longest[kind] = seconds

    def limit(self, kind: Hashable) -> float:
        """Infinite while there is nothing to compare with."""
        return self._stated or max(PATIENCE, _MARGIN * self._longest.get(kind, math.inf))
