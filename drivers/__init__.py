"""What asks for energies: the methods, what they share, and the examples."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drivers.common.isotopes.fractionation import fractionation

__all__ = ["fractionation"]


def __getattr__(name: str) -> Any:
    """Imported late, so that the command line starts quickly."""
    if name != "fractionation":
        raise AttributeError(f"module 'drivers' has no attribute {name!r}")
    from drivers.common.isotopes.fractionation import fractionation

    return fractionation
