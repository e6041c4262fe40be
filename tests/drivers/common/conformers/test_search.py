"""The search for conformers on xTB, against what is known of each molecule."""

import numpy as np
import pytest

import farm
from drivers.common.conformers import search
from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.symmetry import Symmetry, orbit
from farm.chemistry.smiles import system_of
from farm.chemistry.units import KCAL_PER_MOL
from farm.scheduling.surfaces import Surface


class OnFarm(Surface):
    def __init__(self, workers):
        self._workers = workers

    def answer(self, request, orbitals=None):
        return self._workers.evaluate(request.positions, may_fail=True)


def searched(smiles):
    """The conformers in order of their energies, and what the molecule's bonds allow."""
    system = system_of(smiles, None, None)
    with farm.Farm(system, {"name": "xtb"}, workers=1) as workers:
        first = search.begin(OnFarm(workers), system)
        flexibility = Flexibility(farm.System(system.symbols, first.minima[0].positions))
        found = search.search(OnFarm(workers), flexibility, first, 5 * KCAL_PER_MOL, 5000)
    return [x for x, _ in sorted(found.minima, key=lambda one: one.energy)], flexibility


def test_ethanol_is_anti_or_one_of_two_gauche_mirror_images():
    minima, flexibility = searched("CCO")
    angles = np.abs(np.degrees(flexibility.torsions(np.array(minima))[:, 0]))
    images = [Symmetry(flexibility).count_images(x) for x in minima]
    assert sorted(zip(np.round(angles / 60), images, strict=True)) == [(1, 2), (3, 1)]


@pytest.mark.slow_for("C1CCCCC1-2", "OCCO-10", "CCCC-2")
@pytest.mark.parametrize(
    ("smiles", "count"), [("OC=O", 2), ("C/C=C\\C", 1), ("CCCC", 2), ("C1CCCCC1", 2), ("OCCO", 10)]
)
def test_the_number_of_conformers(smiles, count):
    """Glycol has ten (Cramer and Truhlar, 1994), and cyclohexane a chair and a twist-boat."""
    assert len(searched(smiles)[0]) == count


def like_atoms(smiles):
    system = system_of(smiles, None, None)
    symmetry = Symmetry(Flexibility(system))
    orders = [*symmetry.exchanges.orders, *symmetry.turns_of_tops, *symmetry.others]
    hydrogens = [atom for atom, symbol in enumerate(system.symbols) if symbol == "H"]
    return sorted(map(len, {orbit((atom,), orders) for atom in hydrogens}))


@pytest.mark.parametrize(
    ("smiles", "signals"),
    [
        ("CCO", [1, 2, 3]),
        ("CCC", [2, 6]),
        ("C=CC", [1, 1, 1, 3]),  # a double bond does not turn
        ("CC[C@H](C)O", [1, 1, 1, 1, 3, 3]),  # beside a stereocentre, a methylene's two differ
        ("C1CCCCC1", [12]),
        ("O.O", [4]),
    ],
)
def test_hydrogens_are_alike_as_in_the_nmr_spectrum(smiles, signals):
    assert like_atoms(smiles) == signals
