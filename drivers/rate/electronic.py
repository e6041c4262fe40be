"""The electronic states of a saddle point, over those of the reactants."""

from collections.abc import Sequence

import numpy as np

from drivers.rate.reaction import Reaction
from farm.chemistry.system import formula_of
from farm.chemistry.units import WAVENUMBER
from farm.child.programs.stated import lowest_multiplicity

# The spin multiplicity, and each fine-structure level's degeneracy and energy per cm.
_GROUND_TERMS = {
    "C": (3, [(1, 0.0), (3, 16.4), (5, 43.4)]),
    "N": (4, [(4, 0.0)]),
    "O": (3, [(5, 0.0), (3, 158.3), (1, 227.0)]),
    "S": (3, [(5, 0.0), (3, 396.1), (1, 573.6)]),
    "F": (2, [(4, 0.0), (2, 404.1)]),
    "Cl": (2, [(4, 0.0), (2, 882.4)]),
    "Br": (2, [(4, 0.0), (2, 3685.2)]),
    "I": (2, [(4, 0.0), (2, 7603.0)]),
    "CH": (2, [(2, 0.0), (2, 27.9)]),
    "HO": (2, [(2, 0.0), (2, 139.2)]),
    "HS": (2, [(2, 0.0), (2, 376.8)]),
    "NO": (2, [(2, 0.0), (2, 123.2)]),
    "NH": (3, [(3, 0.0)]),
    "CH2": (3, [(3, 0.0)]),
    "O2": (3, [(3, 0.0)]),
}


def _ground_term(symbols: Sequence[str]) -> tuple[int, list[tuple[int, float]]]:
    lowest = lowest_multiplicity(symbols, 0, False)
    return _GROUND_TERMS.get(formula_of(symbols), (lowest, [(lowest, 0.0)]))


def ground_multiplicity(symbols: Sequence[str]) -> int:
    """Of a neutral atom or molecule."""
    return _ground_term(symbols)[0]


def can_add_up(one: int, two: int, whole: int) -> bool:
    """Whether the spins with these two multiplicities can make that of the whole."""
    return abs(one - two) < whole < one + two


def degeneracy_ratio(reaction: Reaction, temperature: float) -> float:
    """It is 1 for one molecule, for ions, and for spins that ground states cannot add up to.

    An engine with no spin-orbit coupling gives the mean of a term's levels, so that is their zero.
    """
    system = reaction.job.system
    if not reaction.is_bimolecular or system.charge:
        return 1.0
    terms = [_ground_term([system.symbols[atom] for atom in atoms]) for atoms in reaction.molecules]
    states = 1.0
    for _, levels in terms:
        counts, energies = np.transpose(levels)
        energies = (energies - np.average(energies, weights=counts)) * WAVENUMBER
        states *= counts @ np.exp(-energies / temperature)
    (one, _), (two, _) = terms
    return system.multiplicity / states if can_add_up(one, two, system.multiplicity) else 1.0
