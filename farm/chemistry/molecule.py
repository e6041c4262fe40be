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
    moments: tuple[float, ...] | None = None  # each atom's magnetic moment, as a first guess
    is_trial: bool | None = None  # its energy is only compared with that of another spin state

    def description(self) -> dict[str, Any]:
        """For the cache key, which leaves out what the molecule does not have."""
        return {key: value for key, value in self._asdict().items() if value is not None}
