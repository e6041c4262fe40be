"""Growing an interpolating moving least-squares surface (Guo et al., 2004)."""

from drivers.imls.driver import Imls

__all__ = ["Imls"]
