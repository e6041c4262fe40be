"""Cells, nearest images and neighbours, against ASE."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, make_supercell
from ase.build.supercells import lattice_points_in_supercell
from ase.geometry import find_mic
from ase.neighborlist import primitive_neighbor_list
from ase.utils.structure_comparator import SymmetryEquivalenceCheck

import farm
from farm.chemistry.cell import lattice, supercell_shifts
from farm.chemistry.images import nearest_image, pairs_within
from farm.chemistry.units import ANGSTROM
from farm.runs.job_file import load_job

SALT = bulk("NaCl", "rocksalt", 5.64)
SHEAR = np.array([[1, 0, 0], [3, 1, 0], [-2, 4, 1]])


def cells():
    rng = np.random.default_rng(0)
    return [
        SHEAR @ (rng.normal(size=(3, 3)) + 3 * np.eye(3)) * rng.uniform(0.5, 3, 3) for _ in range(8)
    ]


def system(geometry, **keys):
    tables = {"system": {"geometry": geometry, **keys}, "engine": {"name": "xtb"}, "evaluate": {}}
    return (job := load_job(tables)).system, job.notes


@pytest.mark.parametrize("cell", cells())
def test_nearest_images_and_neighbours_in_skewed_and_small_cells(cell):
    x, own = np.random.default_rng(1).normal(0, 15, (30, 3)), lattice(cell)
    assert np.array([nearest_image(own, tuple(row)) for row in x]) == pytest.approx(
        find_mic(x, cell)[0]
    )
    for atoms, reach in (1, 9.0), (3, 9.0), (30, 4.0), (30, 1.0):
        pairs, vectors = pairs_within(own, x[:atoms], reach)
        i, j, apart = primitive_neighbor_list("ijD", [True] * 3, own[:3], x[:atoms], reach)
        ours = np.vstack([np.hstack([pairs, vectors]), np.hstack([pairs[:, ::-1], -vectors])])
        theirs = np.column_stack([i, j, apart])
        assert sorted(ours.round(6).tolist()) == sorted(theirs.round(6).tolist())


@pytest.mark.parametrize("name", ["a.extxyz", "a.pdb", "a.cif", "POSCAR", "a.vasp"])
def test_each_format_gives_the_crystal_and_only_when_asked(name):
    ase.io.write(name, SALT)
    found = system(name, periodic=True)[0]
    assert SymmetryEquivalenceCheck(vol_tol=0.01).compare(found.to_atoms(), SALT)
    assert found.to_atoms().get_volume() == pytest.approx(SALT.get_volume(), rel=1e-3)
    with pytest.raises(farm.InputError, match="periodic = true"):
        system(name)
    cluster, notes = system(name, periodic=False)
    assert cluster.cell is None and not any("ignored" in text for text in notes)


@pytest.mark.parametrize(
    "repeats", [[2, 1, 3], [[-1, 1, 1], [1, -1, 1], [1, 1, -1]], [[0, 2, 0], [1, 0, 0], [5, 0, 1]]]
)
def test_a_supercell_is_ases_and_begins_with_the_files_atoms(repeats):
    ase.io.write("a.extxyz", SALT)
    found = system("a.extxyz", periodic=True, supercell=repeats)[0].to_atoms()
    expected = make_supercell(
        SALT, np.diag(repeats) if np.ndim(repeats) == 1 else np.array(repeats)
    )
    assert found.positions[:2] == pytest.approx(SALT.positions)
    assert found.cell[:] == pytest.approx(expected.cell[:])
    ours, theirs = (
        sorted(zip(own.numbers, (own.get_scaled_positions().round(5) % 1).tolist(), strict=True))
        for own in (found, expected)
    )
    assert ours == theirs


def test_a_given_cell_is_in_the_files_unit_and_a_metal_needs_no_spin():
    Path("a.xyz").write_text("1\nunits=bohr\nCu 0 0 0\n")
    Path("b.xyz").write_text('1\nLattice="9 0 0 0 9 0 0 0 9"\nCu 0 0 0\n')
    found = system("a.xyz", periodic=True, cell=[4, 5, 6.5])[0]
    assert np.array_equal(found.cell, np.diag([4, 5, 6.5])) and found.multiplicity == 1
    assert system("b.xyz", periodic=True, cell=SHEAR.tolist())[0].cell == pytest.approx(
        SHEAR * ANGSTROM
    )


CIF = """data_a
_cell_length_a 4\n_cell_length_b 4\n_cell_length_c 4
_cell_angle_alpha 90\n_cell_angle_beta 90\n_cell_angle_gamma 90
loop_\n_atom_site_type_symbol\n_atom_site_label
_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n_atom_site_occupancy
Mg Mg1 0 0 0 0.5
"""
PDB = """CRYST1    6.000    6.000    6.000  90.00  90.00  90.00 P 21 21 21
ATOM      1 AR   AR      1       1.000   1.000   1.000  1.00  0.00          AR
"""
PAIR = '2\nLattice="4 0 0 0 4 0 0 0 4" pbc="T T {}"\nAr 0 0 0\nAr {} 0 0\n'


@pytest.mark.parametrize(
    ("name", "text", "keys", "message"),
    [
        ("a.xyz", "1\n\nAr 0 0 0\n", {}, "has no periodic cell"),
        ("a.xyz", PAIR.format("F", 2), {}, "only 2 of its vectors"),
        ("a.xyz", PAIR.format("T", 8), {}, "atoms 1 and 2 overlap"),
        ("a.xyz", PAIR.format("T", 2), {"cell": [4, 4]}, "three lengths, or three vectors"),
        ("a.xyz", PAIR.format("T", 2), {"cell": [[1, 0, 0], [1], [0]]}, "three lengths, or"),
        ("a.xyz", PAIR.format("T", 2), {"cell": [4, 4, 0]}, "no volume"),
        ("a.xyz", PAIR.format("T", 2), {"cell": [4, -4, 4]}, "negative"),
        ("a.xyz", PAIR.format("T", 2), {"cell": [4, 4, 0.1]}, "repeats after only"),
        ("a.xyz", PAIR.format("T", 2), {"supercell": [2, 0, 2]}, "three counts"),
        ("a.xyz", PAIR.format("T", 2), {"supercell": [999, 999, 999]}, "the limit is 5,000"),
        ("a.xyz", PAIR.format("T", 2), {"periodic": False, "cell": [4] * 3}, "needs periodic"),
        ("a.pdb", PDB.replace("ATOM", " ATOM"), {}, "line 2: a record must begin in the first"),
        ("a.cif", CIF, {}, "partly occupied"),
        ("a.pdb", PDB, {}, "asymmetric unit of P 21 21 21"),
    ],
)
def test_what_is_no_crystal_is_refused(name, text, keys, message):
    Path(name).write_text(text)
    with pytest.raises(farm.InputError, match=message):
        system(name, **{"periodic": True} | keys)


def test_a_supercells_copies_come_in_ases_order():
    for matrix in np.random.default_rng(0).integers(-4, 5, (200, 3, 3)):
        if round(np.linalg.det(matrix)):
            steps = np.rint(lattice_points_in_supercell(matrix) @ matrix).tolist()
            expected = sorted(steps, key=any)
            assert supercell_shifts(np.eye(3), matrix.astype(float)).tolist() == expected


def test_a_very_skewed_supercell_is_quick_or_refused():
    ase.io.write("a.extxyz", SALT)
    rows = [[1, 0, 0], [1000, 1, 0], [1000, 1000, 2]]
    assert system("a.extxyz", periodic=True, supercell=rows)[0].formula == "Na2Cl2"
    with pytest.raises(farm.InputError, match="the limit is 1,000"):
        system("a.extxyz", periodic=True, supercell=[[1, 0, 0], [100000, 1, 0], [0, 100000, 1]])
