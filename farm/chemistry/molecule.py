"""What an engine is told of a system. Engine processes use this, so it needs only Python 3.8."""

from __future__ import annotations

from typing import Any, NamedTuple


class Molecule(NamedTuple):
    """A system without its positions and masses."""

    symbols: tuple[str, ...]
    charge: int
    multiplicity: int
    dimensions: int
    cell: tuple[tuple[float, ...], ...] | None = None  # its vectors in bohr, if it is periodic

    def description(self) -> dict[str, Any]:
        """For the cache key, which has a cell only if there is one."""
        return {key: value for key, value in self._asdict().items() if value is not None}
