"""The diagonal Born-Oppenheimer correction: the electrons' energy depends on the nuclei's masses.

Each nucleus adds c / M to the energy. Since beta compares a molecule with free atoms, what counts
is its c in the molecule, at the minimum, less that in the free atom.
"""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, ground_state_magnetic_moments

from drivers.common.structure.like_atoms import symmetry_classes
from farm.basics.arrays import Floats
from farm.basics.errors import EvaluationError
from farm.chemistry.system import System
from farm.runs.live import Run

_HEAVIEST = 20  # beyond calcium, one determinant does not describe a free atom


def takes_correction(system: System, atoms: Sequence[int]) -> list[int]:
    return [atom for atom in atoms if atomic_numbers[system.symbols[atom]] <= _HEAVIEST]


def _with_first(system: System, atom: int) -> System:
    order = np.roll(range(len(system.symbols)), -atom)
    return System(np.take(system.symbols, order).tolist(), system.positions[order], **system.state)


def _free_atom(symbol: str) -> System:
    unpaired = round(ground_state_magnetic_moments[atomic_numbers[symbol]])
    return System([symbol], np.zeros((1, 3)), multiplicity=1 + unpaired)


def coefficients(run: Run, system: System, atoms: Sequence[int]) -> tuple[Floats, int]:
    """That difference for each of these atoms, and the tasks that it took."""
    classes = symmetry_classes(system, list(atoms))
    elements = sorted({system.symbols[atom] for atom in atoms})
    systems = [*map(_free_atom, elements), *(_with_first(system, alike[0]) for alike in classes)]
    results = run.on_the_side(systems)
    for cause in (found.errors[0] for found in results if found.errors):
        raise EvaluationError(
            "the Born-Oppenheimer correction failed. Name another level in beta.dboc or write "
            f"false, and run the same command. The cause: {cause}"
        )
    values = [found.energies[0] for found in results]
    differences = np.zeros(len(system.symbols))
    for alike, value in zip(classes, values[len(elements) :], strict=True):
        differences[alike] = value - values[elements.index(system.symbols[alike[0]])]
    return differences, len(systems)


def ln_beta(system: System, differences: Floats, final: Floats, temperature: float) -> Floats:
    """What it adds for each atom. A nucleus has the atom's mass, less its electrons'."""
    electrons = np.array([atomic_numbers[symbol] for symbol in system.symbols])
    changes = 1 / (system.masses - electrons) - 1 / (final - electrons)
    return np.asarray(differences * changes / temperature)
