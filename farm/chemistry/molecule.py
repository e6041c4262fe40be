"""What an engine is told of a system. Engine processes use this, so it needs only Python 3.8."""

from __future__ import annotations

from typing import NamedTuple


class Molecule(NamedTuple):
    """A system without its positions and masses."""

    symbols: tuple[str, ...]
    charge: int
    multiplicity: int
    dimensions: int
