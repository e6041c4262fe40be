"""Two reactants that are far apart, each in a calculation of its own.

In one calculation, xTB and DFT move a fraction of an electron from one to the other, however far
apart they are. That lowers F- beside CH3Cl by 8 kcal/mol.
"""

import itertools
from collections.abc import Generator, Iterator

import numpy as np
from scipy.spatial.distance import cdist

from drivers.common.rings.correction import Excess
from drivers.rate.electronic import can_add_up, ground_multiplicity
from drivers.rate.reaction import Reaction
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import Orbitals, Surface

State = tuple[int, int]  # a charge and a multiplicity
Requests = Generator[Request, Results, Results]

_FAR = 20 * ANGSTROM
_SLOTS = 2**20  # for each reactant's orbitals


def _system(reaction: Reaction, atoms: list[int], state: State | None = None) -> System:
    whole = reaction.job.system
    charge, multiplicity = state or (0, None)
    symbols = [whole.symbols[atom] for atom in atoms]
    return System(symbols, whole.positions[atoms], charge=charge, multiplicity=multiplicity)


def _spins(reaction: Reaction, charges: tuple[int, int]) -> list[tuple[int, int]]:
    """The ground states if they add up to the whole's spin, and else the least excited that do."""
    whole = reaction.job.system.multiplicity
    neutral = [_system(reaction, atoms) for atoms in reaction.molecules]
    electrons = [one.electrons - charge for one, charge in zip(neutral, charges, strict=True)]
    if min(electrons) < 1:  # a bare proton meets no barrier
        return []
    first, second = (
        1 + count % 2 if charge else ground_multiplicity(one.symbols)
        for one, charge, count in zip(neutral, charges, electrons, strict=True)
    )
    if can_add_up(first, second, whole):
        return [(first, second)]
    each = (range(1 + count % 2, count + 2, 2) for count in electrons)
    pairs = [(one, two) for one, two in itertools.product(*each) if can_add_up(one, two, whole)]
    return [pair for pair in pairs if sum(pair) == min(map(sum, pairs))]


def _choices(reaction: Reaction) -> Iterator[list[State]]:
    total = reaction.job.system.charge
    for first in range(min(total, 0), max(total, 0) + 1):
        charges = first, total - first
        for spins in _spins(reaction, charges):
            yield [*zip(charges, spins, strict=True)]


def lowest_states(surface: Surface, reaction: Reaction) -> list[State]:
    """The way to share out the charge and the spin that has the lowest energy."""

    def energy(atoms: list[int], state: State) -> float:
        system = _system(reaction, atoms, state)
        request = Request(system.positions[None], gradients=False, may_fail=True, system=system)
        return float(surface.answer(request).energies[0])

    choices = [*_choices(reaction)]
    if len(choices) == 1:
        return choices[0]
    energies = [sum(map(energy, reaction.molecules, states)) for states in choices]
    if np.isnan(energies).all():
        raise RunError("the engine fails on the reactants, however their charge is shared out")
    return choices[int(np.nanargmin(energies))]


class Fragments:
    def __init__(self, reaction: Reaction, states: list[State]) -> None:
        self._molecules = reaction.molecules
        pairs = zip(reaction.molecules, states, strict=True)
        self.systems = [_system(reaction, atoms, state) for atoms, state in pairs]

    def _is_far(self, x: Floats) -> bool:
        first, second = self._molecules
        return bool(cdist(x[first], x[second]).min() > _FAR)

    def requests(self, whole: Request) -> Requests:
        """What is asked in the place of this, and then its results."""
        x = whole.positions
        if not all(map(self._is_far, x)):
            return (yield whole)
        total = Results(np.zeros(len(x)), np.zeros(x.shape if whole.gradients else 0))
        for number, (atoms, system) in enumerate(zip(self._molecules, self.systems, strict=True)):
            is_atom = len(atoms) == 1  # which has one energy, wherever it is
            part = yield whole._replace(
                positions=np.zeros((len(x), 1, 3)) if is_atom else x[:, atoms],
                gradients=whole.gradients and not is_atom,
                slots=range((1 + number) * _SLOTS, (1 + number) * _SLOTS + len(x)),
                system=system,
            )
            total.energies += part.energies
            total.errors |= part.errors
            if whole.gradients and not is_atom:
                total.gradients[:, atoms] = part.gradients
        return total


class SurfaceApart(Surface):
    uses_engine = True

    def __init__(self, surface: Surface, fragments: Fragments) -> None:
        self._surface = surface
        self._fragments = fragments

    def answer(self, request: Request, orbitals: Orbitals | None = None) -> Results:
        requests = self._fragments.requests(request)
        try:
            asked = next(requests)
            while True:
                asked = requests.send(self._surface.answer(asked, orbitals))
        except StopIteration as end:
            results: Results = end.value
            return results


class ExcessApart:
    def __init__(self, excess: Excess, fragments: Fragments) -> None:
        self.strides = excess.strides
        self._excess = excess
        self._fragments = fragments

    def requests(self, geometries: Floats, path: int, gradients: bool) -> Requests:
        requests = self._excess.requests(geometries, path, gradients)
        try:
            whole = next(requests)
            while True:
                whole = requests.send((yield from self._fragments.requests(whole)))
        except StopIteration as end:
            results: Results = end.value
            return results
