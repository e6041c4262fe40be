"""What a job asks for: the elements and clumped pairs, and the sites that they are made of."""

from typing import NamedTuple

import numpy as np

from drivers.beta.settings import EVERY, BetaSettings
from drivers.beta.sites import Site, sites_of
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, suggest
from farm.chemistry.system import System


class Target(NamedTuple):
    """A result: the mean over the atoms of its sites."""

    name: str  # such as ln_beta_C
    precision: float
    sites: list[Site]

    @property
    def weights(self) -> Floats:
        counts = np.array([len(site.atoms) for site in self.sites])
        return np.asarray(counts / counts.sum())


def _pair(name: str, numbers: list[int], system: System, final: Floats) -> Site:
    """Clumping is symmetric in its atoms. The one whose mass changes less has less noise."""
    if numbers[0] == numbers[1] or max(numbers) > len(final):
        raise InputError(f"beta.clumped.{name}: give two different atoms, from 1 to {len(final)}")
    changes = np.abs(np.log(final / system.masses))
    for number in numbers:
        if not changes[number - 1]:
            raise InputError(f"beta.clumped.{name}: substitute gives no isotope for atom {number}")
    atom, partner = sorted(
        (number - 1 for number in numbers), key=lambda index: (changes[index], index)
    )
    return Site((atom,), (atom,), partner)


def targets_of(
    settings: BetaSettings, system: System, final: Floats, positions: Floats, is_free: bool = True
) -> list[Target]:
    """`positions` decide which atoms are alike."""
    there = System(system.symbols, positions, masses=system.masses, cell=system.cell)
    symbols = system.symbols
    changed = np.flatnonzero(final != system.masses).tolist()
    elements = list(dict.fromkeys(symbols[atom] for atom in changed))
    found = []
    for key in settings.precision.keys() - {EVERY, *elements, *settings.clumped}:
        hint = suggest(key, [*elements, *settings.clumped])
        raise InputError(f"beta.precision: {key} is no substituted element and no pair; {hint}")

    def precision(key: str, usual: float) -> float:
        return settings.precision.get(key, settings.precision.get(EVERY, usual))

    for element in elements:
        atoms = [atom for atom in changed if symbols[atom] == element]
        if len({(system.masses[atom], final[atom]) for atom in atoms}) > 1:
            raise InputError(
                f"beta.substitute: the atoms of {element} have different substitutions, which "
                "cannot be averaged; give each a run of its own"
            )
        sites = sites_of(there, final, atoms, is_free)
        usual = 1e-3 if element == "H" else 1e-4
        found.append(Target(f"ln_beta_{element}", precision(element, usual), sites))
    for name, numbers in settings.clumped.items():
        site = _pair(name, numbers, system, final)
        usual = 5e-4 if symbols[site.atoms[0]] == "H" else 5e-5
        found.append(Target(f"clumped_{name}", precision(name, usual), [site]))
    return found
