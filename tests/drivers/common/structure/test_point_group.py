import numpy as np
import pytest
from ase.build import molecule
from scipy.spatial.transform import Rotation

import farm
from drivers.common.structure.point_group import operations
from farm.chemistry.units import ANGSTROM


@pytest.mark.parametrize(
    ("name", "heavy", "sigma", "chiral"),
    [
        ("H", [], 1, False),
        ("H2", [], 2, False),
        ("H2", [0], 1, False),
        ("CO2", [], 2, False),
        ("HCN", [], 1, False),
        ("H2O", [], 2, False),
        ("NH3", [], 3, False),
        ("CH4", [], 12, False),
        ("CH4", [1], 3, False),
        ("CH4", [1, 2], 2, False),
        ("C2H6", [], 6, False),
        ("C6H6", [], 12, False),
        ("C6H6", [6, 9], 4, False),
        ("H2O2", [], 2, True),
        ("CH3CH2OH", [4], 1, True),
    ],
)
def test_symmetry_numbers_of_turned_and_slightly_bent_molecules(name, heavy, sigma, chiral):
    atoms = molecule(name)
    rng = np.random.default_rng(0)
    x = Rotation.random(random_state=rng).apply(atoms.positions * ANGSTROM) + 5
    x += rng.normal(0, 1e-3, x.shape)
    masses = farm.System(atoms.get_chemical_symbols(), x).masses
    masses[heavy] *= 2
    are_rotations = [operation.is_rotation for operation in operations(x, masses)]
    assert (sum(are_rotations), all(are_rotations)) == (sigma, chiral)
