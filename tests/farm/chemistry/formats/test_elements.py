"""Elements and symmetry that a file only hints at are read rightly, or refused."""

import warnings
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal
from hypothesis import given
from hypothesis import strategies as st

import farm
from farm.chemistry.units import ANGSTROM


def read(name, text):
    Path(name).write_text(text)
    return farm.System.read(name, periodic="xyz" not in name)


def cif(sites, group="P 1", cell=(5.43,) * 3 + (90,) * 3, more="", column="label"):
    keys = [f"length_{own}" for own in "abc"] + [
        f"angle_{own}" for own in ("alpha", "beta", "gamma")
    ]
    lines = [f"_cell_{key} {value}" for key, value in zip(keys, cell, strict=True)]
    lines += [f"_symmetry_space_group_name_H-M '{group}'", more, "loop_", f"_atom_site_{column}"]
    lines += [f"_atom_site_fract_{axis}" for axis in "xyz"]
    return "a.cif", "\n".join(["data_x", *lines, *sites, ""])


def gro(*atoms, spacing=0.2):
    lines = [
        f"{residue:5}{name:<5}{label:>5}{number:5}{spacing * number:8.3f}   0.100   0.100"
        for number, (residue, name, label) in enumerate(atoms, start=1)
    ]
    return "a.gro", "\n".join(["title", str(len(lines)), *lines, "3.0 3.0 3.0", ""])


def dump(columns, *rows):
    head = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n" + "0 4\n" * 3
    return (
        "a.lammpstrj",
        f"{head}ITEM: ATOMS id {columns} x y z\n1 {rows[0]} 0 0 0\n2 {rows[1]} 2 2 2\n",
    )


def poscar(title):
    return "POSCAR", f"{title}\n3.2\n1 0 0\n0 1 0\n0 0 1\n2\nDirect\n0 0 0\n0.5 0.5 0.5\n"


SALT = (1, "SOL", "OW"), (1, "SOL", "HW1"), (2, "NA", "NA"), (3, "CL", "CL"), (4, "CA", "CA")
CONFIG = "title\n0 1\n9 0 0\n0 9 0\n0 0 9\n{} 1\n0 0 0\n{} 2\n3 0 0\n"
DATA = (
    "title\n\n2 atoms\n2 atom types\n\n0 9 xlo xhi\n0 9 ylo yhi\n0 9 zlo zhi\n\n"
    "Masses\n\n1 {}\n2 {}\n\nAtoms # atomic\n\n1 1 0 0 0\n2 2 2 0 0\n"
)
GROMOS = "TITLE\nx\nEND\nPOSITION\n1 NA NA 1 0 0 0\n2 CL CL 2 0.3 0 0\nEND\nBOX\n1 1 1\nEND\n"


@pytest.mark.parametrize(
    ("file", "symbols"),
    [
        (cif(["SI1 0 0 0", "Ca(2) .5 .5 .5", "OW3 .5 0 0"]), "Si Ca O"),
        (cif(["CA2+ 0 0 0", "CO .5 .5 .5"], column="type_symbol"), "Ca Co"),
        (gro(*SALT), "O H Na Cl Ca"),
        (gro((1, "GLY", "CA"), (1, "GLY", "HA1"), (2, "SOD", "SOD"), (3, "ZN", "ZN")), "C H Na Zn"),
        (gro((1, "MOL", "CL1"), (1, "MOL", "C2"), (1, "MOL", "BR")), "Cl C Br"),
        (("a.g96", GROMOS), "Na Cl"),
        (("CONFIG", CONFIG.format("CL", "OW")), "Cl O"),
        (dump("type element", "1 Na", "2 Cl"), "Na Cl"),
        (dump("type mass", "1 22.99", "2 35.453"), "Na Cl"),
        (cif(["S 0 0 0", "OS1 .27 0 0", "MgM1 .5 .5 .5", "FA .5 0 .5"]), "S O Mg F"),
        (gro((1, "MOL", "OA"), (1, "MOL", "HO"), (1, "MOL", "na"), spacing=0.12), "O H N"),
        (("a.data", DATA.format("58.71 # Ni", "1.0")), "Ni H"),
        (("a.data", DATA.format("1.008 # Ho", "15.9994")), "H O"),
        (poscar("W"), "W W"),
        (("a.xyz", "2\n\nSOD 0 0 0\nCLA 0 0 2.4\n"), "Na Cl"),
    ],
    ids=lambda own: own if isinstance(own, str) else own[0],
)
def test_the_elements(file, symbols):
    assert " ".join(read(*file).symbols) == symbols


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (cif(["CA1 0 0 0"]), "could be Ca or C"),
        (gro((1, "IMI", "NA"), (1, "IMI", "C2")), "could be Na or N"),
        (("CONFIG", CONFIG.format("NA", "CL")), "could be Na or N"),
        (dump("type", 1, 2), "type numbers"),
        (dump("type element", "1 C", "2 C"), "by default"),
        (dump("type mass", "1 15.035", "2 17.999"), "mass 15.035"),
        (("a.xyz", "2\n\n1 0 0 0\n2 0 0 2.4\n"), "type numbers"),
        (("a.xyz", "2\nAtoms. Timestep: 0\n1 0 0 0\n1 0 0 2.4\n"), "type numbers"),
        (cif(["OS1 0 0 0"]), "could be Os or O"),
        (("a.xyz", "1\n\nCLB 0 0 0\n"), "could be Cl or C"),
        (("a.data", DATA.format("40.0", "16.0")), "mass 40 does not tell"),
        (poscar("BCC W"), "names no elements"),
        (cif(["Si1 .125 .125 .125"], "F d -3 m"), "two origins"),
        (cif(["Si1 0 0 0"], "P m -3 m", (4, 5, 6, 90, 90, 90)), "does not have the symmetry"),
        (cif(["Si1 0 0 0"], "F m -3 m", more="_space_group_IT_number 227"), "and not 227"),
    ],
    ids=lambda own: own if isinstance(own, str) else own[0],
)
def test_a_guess_is_refused(file, message):
    with pytest.raises(farm.InputError, match=message):
        read(*file)


def test_deuterium_in_a_dump():
    masses = read(*dump("type mass", "1 2.014", "2 1.008")).masses
    assert masses[0] / masses[1] == pytest.approx(2, abs=0.01)


def distances(atoms):
    return np.sort(atoms.get_all_distances(mic=True).ravel())


@pytest.mark.parametrize(
    ("site", "group", "more"),
    [
        (".125 .125 .125", "F d -3 m :2", "_space_group_IT_number 227"),
        (".125 .125 .125", "F d -3 m Z", ""),
        (".125 .125 .125", "F d -3 m", "_space_group_name_Hall '-F 4vw 2vw 3'"),
        (".125 .125 .125", "Fd-3m", "_space_group.IT_coordinate_system_code 2"),
        ("0 0 0", "F d -3 m :1", ""),
    ],
)
def test_silicon_in_either_origin(site, group, more):
    found = read(*cif([f"Si1 {site}"], group, more=more)).to_atoms()
    assert distances(found) == pytest.approx(distances(bulk("Si", a=5.43, cubic=True)))


def test_a_setting_that_is_not_the_standard_one():
    """Pbnm is Pnma with its axes renamed."""
    number = "_space_group_IT_number 62"
    standard = read(*cif(["O1 .1 .2 .35"], "P n m a", (5, 6, 7, 90, 90, 90), number))
    renamed = read(*cif(["O1 .35 .1 .2"], "P b n m", (7, 5, 6, 90, 90, 90), number))
    assert distances(renamed.to_atoms()) == pytest.approx(distances(standard.to_atoms()))


def test_a_rhombohedral_group_on_either_axes():
    hexagonal = read(*cif(["Bi1 0 0 .234"], "R -3 m", (4.55, 4.55, 11.86, 90, 90, 120)))
    rhombohedral = read(*cif(["Bi1 .234 .234 .234"], "R -3 m", (4.75,) * 3 + (57.2,) * 3))
    assert (len(hexagonal.symbols), len(rhombohedral.symbols)) == (6, 2)


@given(st.sampled_from([2, 14, 19, 62, 63, 136, 139, 152, 166, 186, 194, 205, 216, 221]))
def test_a_standard_setting_has_the_atoms_that_ase_gives_in_its_order(number):
    cell = [11.0] * 3 + [90] * 2 + [120 if 143 <= number <= 194 else 90]
    with warnings.catch_warnings(action="ignore"):
        expected = crystal("O", [0.07, 0.19, 0.33], spacegroup=number, cellpar=cell)
    file = cif(["O1 .07 .19 .33"], expected.info["spacegroup"].symbol, cell)
    assert read(*file).positions / ANGSTROM == pytest.approx(expected.positions)
    ase.io.write("b.cif", expected)
    written = farm.System.read("b.cif", periodic=True)
    assert written.positions / ANGSTROM == pytest.approx(ase.io.read("b.cif").positions)
