import contextlib
from pathlib import Path

import ase.io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import farm
from farm.inputs.geometry import read_systems
from farm.inputs.xyz import read_xyz
from farm.system import extxyz_frame
from farm.units import ANGSTROM, DALTON

WATER = "3\nwater\nO 0 0 0.1\nH 0 0.75 -0.5\nH 0 -0.75 -0.5\n"
POSITIONS = np.array([[0, 0, 0.1], [0, 0.75, -0.5], [0, -0.75, -0.5]]) * ANGSTROM
BOX = 'Lattice="{0} 0 0 0 {0} 0 0 0 {0}"'


def read(content, name="a@1.xyz", notes=None):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_systems(Path(name), None, None, [] if notes is None else notes)


@pytest.mark.parametrize(
    "content",
    [
        WATER.encode("utf-8-sig"),
        WATER.encode("utf-16"),
        WATER.encode("utf-16-be"),
        WATER.replace("water", "\xc5 units").encode("latin-1"),
        WATER.replace("\n", "\r\n"),
        "\n" + WATER + "\n\n",
        WATER.replace("3\n", "3 atoms\n"),
        WATER.replace("O", "8").replace("H", "1"),
        WATER.replace("O", "OW").replace("H", "h12"),
        WATER.replace("0.75", "7.5D-01"),
        WATER.replace(" ", ", "),
        WATER.replace("water", "no pbc, no Lattice, it's free text"),
        WATER.replace("water", BOX.format(30)),
        WATER.replace("-0.5\n", "-0.5 9 9 9\n"),
    ],
)
def test_xyz_as_people_write_it(content):
    (water,) = read(content)
    assert water.symbols == ("O", "H", "H")
    assert water.positions == pytest.approx(POSITIONS)


def test_what_a_file_states_is_used():
    text = WATER.replace("water", "it's charge=1 multiplicity=2 units=bohr").replace(
        "H 0 0", "D 0 0"
    )
    first, second = read(text + "\n" + WATER)
    assert (first.charge, first.multiplicity, second.charge) == (1, 2, 0)
    assert first.positions == pytest.approx(POSITIONS / ANGSTROM)
    assert first.masses[1:] / DALTON == pytest.approx([2.014102, 1.007825], abs=1e-6)


@pytest.mark.parametrize("name", ["w.pdb", "w.gjf", "w.extxyz", "w.traj"])
def test_formats_that_ase_writes(name):
    ase.io.write(name, read(WATER)[0].to_atoms())
    assert farm.System.read(name).positions == pytest.approx(POSITIONS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no geometry"),
        (WATER.replace("3", "4", 1), "ends before"),
        (WATER.replace("0.1", "nan"), "line 3: 'nan'"),
        (WATER.replace("-0.75", "0.75"), "atoms 2 and 3 overlap"),
        (WATER.replace("O", "X"), "not an element"),
        (WATER.replace("O", "CO"), "could be Co or C"),
        (WATER.replace("O", "N"), "multiplicity 1 is impossible"),
        (WATER.replace("water", BOX.format(3)), "periodic"),
        (WATER.replace(".", ","), "decimal points"),
    ],
)
def test_a_bad_file_names_its_fault(content, message):
    with pytest.raises(farm.InputError, match=message):
        read(content)


def test_coordinates_that_look_like_bohr_are_noticed():
    notes = []
    read(extxyz_frame("OHH", POSITIONS * ANGSTROM, {}), notes=notes)
    assert "bohr" in notes[0]


@given(st.lists(st.tuples(*[st.floats(-1e4, 1e4)] * 3), min_size=1, max_size=5), st.integers(-3, 3))
def test_what_we_write_we_read(rows, charge):
    text = extxyz_frame(["C"] * len(rows), np.array(rows), {"charge": charge}, -1.0, np.array(rows))
    (frame,) = read_xyz(text)
    assert frame.charge == charge
    assert frame.positions == pytest.approx(np.array(rows), abs=1e-10)


@given(st.integers(0, len(WATER)), st.integers(0, 4), st.binary(max_size=6) | st.text(max_size=6))
def test_a_mangled_file_is_read_or_refused(at, cut, junk):
    junk = junk if isinstance(junk, bytes) else junk.encode()
    with contextlib.suppress(farm.InputError):
        systems = read(WATER.encode()[:at] + junk + WATER.encode()[at + cut :])
        assert all(np.isfinite(system.positions).all() for system in systems)
