"""The parts of an ideal gas's free energy that depend on the masses.

Symmetry numbers are left out, as they are in a path integral over distinguishable atoms.
"""

import numpy as np

from drivers.common.structure.vibrations import principal_moments
from farm.basics.arrays import Floats


def vibrational(frequencies: Floats, temperature: float) -> float:
    """The sum over modes of w / 2 + kT ln(1 - exp(-w / kT)): eq. 26 of Marsalek et al. (2014)."""
    thermal = temperature * np.log(-np.expm1(-frequencies / temperature))
    return float(np.sum(frequencies / 2 + thermal))


def translational(masses: Floats, temperature: float) -> float:
    """-3/2 kT ln M, for the total mass M."""
    return float(-1.5 * temperature * np.log(masses.sum()))


def rotational(positions: Floats, masses: Floats, temperature: float) -> float:
    """-1/2 kT ln I, summed over the principal moments of inertia."""
    return float(-0.5 * temperature * np.log(principal_moments(positions, masses)[0]).sum())
