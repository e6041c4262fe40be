"""Path-integral molecular dynamics, and isotope free energies (Marsalek et al., 2014)."""

from drivers.pimd.driver import Pimd

__all__ = ["Pimd"]
