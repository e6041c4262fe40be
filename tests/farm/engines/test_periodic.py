"""Engines in a cell: against ASE and exact sums, and in any basis and with any images."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from scipy.special import erfc
from support.crystals import system_of
from support.engines import opened, single_point
from support.jobs import numerical_gradient
from support.programs import from_conda_forge
from tblite.ase import TBLite

import farm
from farm.chemistry.cell import lattice
from farm.chemistry.images import pairs_within
from farm.chemistry.units import ANGSTROM, EV
from farm.child.programs.sockets.dialect import _near_the_cell
from farm.engines import ewald
from farm.engines.qtip4pf import QTip4pF
from farm.kernels.potential import predict

SHEAR = np.array([[0, 1, 0], [1, 3, 0], [-2, 4, 1]])  # it is left-handed too
WATER = QTip4pF(name="qtip4pf")
DFTB = """Geometry = GenFormat {
  <<< "geometry.gen"
}
Hamiltonian = xTB {
  Method = "GFN1-xTB"
  SccTolerance = 1e-9
  KPointsAndWeights { 0 0 0 1 }
}
Analysis { PrintForces = Yes }
"""
SOCKET = 'Driver = Socket {\n File = "{address}"\n Protocol = i-PI {}\n MaxSteps = -1\n}\n'


def shaken(atoms):
    atoms.rattle(0.05, seed=1)
    atoms.rotate(25, (1, 2, 3), rotate_cell=True)
    return atoms


def rewritten(system, shear=SHEAR):
    """The same crystal in another basis, with every atom in some other cell."""
    moves = np.random.default_rng(0).integers(-3, 4, system.positions.shape) @ system.cell
    return farm.System(system.symbols, system.positions + moves, cell=shear @ system.cell)


def two_waters(edge=4.1):
    atoms = molecule("H2O") + molecule("H2O")
    atoms.positions[3:] = atoms.positions[3:] @ np.eye(3)[[1, 2, 0]] + [2.1, 1.9, 0.3]
    atoms.cell = [[edge, 0, 0], [1.0, edge, 0], [-0.7, 0.5, edge]]
    return system_of(shaken(atoms))


def test_an_ase_calculator_and_a_function_are_given_the_cell_and_so_is_the_cache():
    atoms = shaken(bulk("Cu") * (2, 1, 1))
    atoms.calc, system = EMT(), system_of(atoms)
    found = single_point(rewritten(system), {"name": "ase", "calculator": "emt"}, True)
    assert found.energy == pytest.approx(atoms.get_potential_energy() * EV, abs=1e-9)
    assert found.gradient == pytest.approx(-atoms.get_forces() * EV / ANGSTROM, abs=1e-9)
    Path("box.py").write_text(
        "def f(symbols, x, cell=None):\n    return 0.0 if cell is None else cell[1, 2]\n"
        "def g(symbols, x):\n    return 0.0\n"
    )
    engine = {"name": "python", "function": "box.py:f"}
    for cell in (system.cell, 2 * system.cell, None):
        own = farm.System(system.symbols, system.positions, cell=cell)
        energy = single_point(own, engine, cache="cache").energy
        assert energy == (0 if cell is None else cell[1, 2])
    with pytest.raises(farm.InputError, match="positions, cell="):
        opened(system, engine | {"function": "box.py:g"})


def test_xtb_agrees_with_tblites_own_calculator():
    system = two_waters(4.6)
    found = single_point(rewritten(system), {"name": "xtb", "method": "gfn1"}, True)
    atoms = system.to_atoms()
    atoms.calc = TBLite(method="GFN1-xTB", verbosity=0, accuracy=0.01)
    assert found.energy == pytest.approx(atoms.get_potential_energy() * EV, abs=1e-6)
    assert found.gradient == pytest.approx(-atoms.get_forces() * EV / ANGSTROM, abs=1e-6)


def test_dftb_behind_a_socket_agrees_with_dftb_by_itself_in_a_skewed_cell():
    system, program = two_waters(4.6), from_conda_forge("dftb", "dftb+")
    system.to_atoms().write("geometry.gen")
    Path("dftb_in.hsd").write_text(DFTB)
    subprocess.run([program], check=True, capture_output=True, env={"OMP_NUM_THREADS": "1"})
    text = Path("detailed.out").read_text()
    forces = np.loadtxt(text.partition("Total Forces")[2].splitlines()[1:7])[:, -3:]
    Path("dftb_in.hsd").write_text(DFTB + SOCKET)
    client = {"name": "socket", "command": [program], "templates": ["dftb_in.hsd"]}
    found = single_point(rewritten(system, np.eye(3)[[1, 0, 2]]), client, True)
    assert found.energy == pytest.approx(
        float(re.search(r"Total energy: +(\S+)", text)[1]), abs=1e-6
    )
    assert found.gradient == pytest.approx(-forces, abs=1e-6)


@pytest.mark.parametrize("name", ["pyscf", "hooh", "imls"])
def test_other_engines_refuse_a_cell(name):
    engine = {"pyscf": {"method": "hf", "basis": "sto-3g"}, "imls": {"file": "absent.h5"}}
    system = farm.System.read("hooh.xyz")
    with pytest.raises(farm.InputError, match="cannot treat a periodic system"):
        opened(
            farm.System(system.symbols, system.positions, cell=[9] * 3),
            {"name": name} | engine.get(name, {}),
        )


@pytest.mark.parametrize(
    ("crystal", "madelung"),
    [
        (bulk("NaCl", "rocksalt", 5.0), 1.747564594633),
        (bulk("NaCl", "rocksalt", 5.0, cubic=True) * (2, 1, 3), 1.747564594633),
        (bulk("NaCl", "cesiumchloride", 5.0), 1.762674773070),
        (bulk("NaCl", "zincblende", 5.0), 1.638055053388),
    ],
)
def test_madelung_constants(crystal, madelung):
    system, charges = rewritten(system_of(crystal)), np.where(crystal.numbers == 11, 1.0, -1.0)
    x, own = system.positions, lattice(system.cell)
    tables, gradient = ewald.Ewald.of(own, len(x)), np.zeros(x.shape)
    energy = ewald.coulomb(tables, x, 0 * x, charges, pairs_within(own, x, tables.cutoff), gradient)
    bond = crystal.get_distance(0, 1, mic=True) * ANGSTROM
    assert -energy * bond / (len(x) / 2) == pytest.approx(madelung, abs=1e-5)
    assert np.abs(gradient).max() < 1e-9


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_the_real_space_sum_is_the_plain_one_with_erfc(size):
    rng, own = np.random.default_rng(size), lattice(np.array([[9.0, 0, 0], [4, 8, 0], [1, 3, 11]]))
    origins, sites = rng.uniform(0, 9, (20, 3)), rng.uniform(-1, 1, (20, size, 3))
    charges, tables = rng.normal(size=(20, size)), ewald.Ewald.of(own, 20 * size)
    pairs, vectors = near = pairs_within(own, origins, tables.cutoff + 4)

    def plain(x):
        apart = x[pairs[:, 1], None] + vectors[:, None, None] - x[pairs[:, 0], :, None]
        r = np.linalg.norm(apart, axis=-1)
        products = charges[pairs[:, 1], None] * charges[pairs[:, 0], :, None]
        return np.sum(products * erfc(tables.alpha * r) / r, where=r < tables.cutoff)

    flat, gradient = sites.reshape(-1, 3), np.zeros((20 * size, 3))
    energy = ewald._real_space(tables, flat, charges.ravel(), size, near, gradient)
    step = 1e-7 * rng.normal(size=sites.shape)
    slope = (plain(sites + step) - plain(sites - step)) / 2
    assert energy == pytest.approx(plain(sites), abs=1e-8)
    assert gradient.ravel() @ step.ravel() == pytest.approx(slope, rel=1e-6)


def test_water_in_a_cell_far_smaller_than_its_range():
    system, other = two_waters(), rewritten(two_waters())
    potential = WATER.potential(system)
    (energy,), (gradient,) = predict(potential, system.positions[None])
    numerical = numerical_gradient(
        lambda batch: predict(potential, batch)[0], system.positions, 1e-5
    )
    assert gradient == pytest.approx(numerical, abs=2e-7)
    again = predict(WATER.potential(other), other.positions[None])
    assert again[0][0] == pytest.approx(energy, abs=1e-11)
    assert again[1][0] == pytest.approx(gradient, abs=1e-11)
    larger = system_of(system.to_atoms() * (3, 2, 2))  # whose sums are split quite differently
    many = predict(WATER.potential(larger), larger.positions[None])
    assert many[0][0] / 12 == pytest.approx(energy, abs=2e-6)
    assert many[1][0, :6] == pytest.approx(gradient, abs=2e-6)


def test_water_in_a_large_cell_is_the_cluster_but_for_a_term_in_one_over_the_volume():
    """What is left is the shift of its one Lennard-Jones pair."""
    dimer = farm.System.read("water-dimer.xyz")
    alone, changes = predict(WATER.potential(dimer), dimer.positions[None]), []
    for edge in (60.0, 120.0):
        boxed = farm.System(dimer.symbols, dimer.positions, cell=[edge] * 3)
        found = predict(WATER.potential(boxed), dimer.positions[None])
        changes.append(found[0][0] - alone[0][0])
        assert found[1] == pytest.approx(alone[1], abs=3e-5)
    shift = 4 * 0.1852 * (3.1589 / 9) ** 6 / 627.5095
    assert changes[0] < 0 and (8 * changes[1] - changes[0]) / 7 == pytest.approx(shift, abs=3e-7)


def test_a_socket_is_sent_whole_molecules_near_the_cell():
    system = farm.System.read("liquid-water.xyz", periodic=True)
    assert _near_the_cell(system.positions / 2, system.cell) == pytest.approx(system.positions / 2)
    moves = np.random.default_rng(0).uniform(-5, 5, (32, 3)).repeat(3, axis=0) @ system.cell
    moves[0] += 2 * system.cell[0]  # one oxygen leaves its hydrogens
    sent = _near_the_cell(x := system.positions + moves, system.cell)
    steps = (sent - x) @ np.linalg.inv(system.cell)
    assert steps == pytest.approx(np.rint(steps)) and np.abs(sent / system.cell[0, 0]).max() < 1.5
    assert np.ptp(steps.reshape(32, 3, 3)[1:], axis=1).max() < 1e-9


def test_a_smeared_calculator_gives_the_energy_that_its_forces_belong_to():
    Path("smeared.py").write_text(
        "from ase.calculators.emt import EMT\n"
        "class Smeared(EMT):\n"
        "    def calculate(self, *arguments):\n"
        "        super().calculate(*arguments)\n"
        "        self.results['energy'] = 0.0\n"
    )
    (atoms := bulk("Cu", a=3.4)).calc = EMT()
    found = single_point(system_of(atoms), {"name": "ase", "calculator": "smeared.py:Smeared"})
    assert found.energy == pytest.approx(atoms.get_potential_energy() * EV)
