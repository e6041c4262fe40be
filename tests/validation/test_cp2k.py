"""CP2K behind a socket, against CP2K run directly."""

import re
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from support.jobs import run
from support.programs import command, from_conda_forge
from support.sockets import behind_a_socket, farmed, rows, shaken

import farm
from farm.chemistry.units import ANGSTROM, EV

pytestmark = pytest.mark.validate

WATER, ICE = molecule("H2O"), molecule("H2O", cell=2.6 * (1 - np.eye(3)), pbc=True)
ISOLATED = "&POISSON\nPERIODIC NONE\nPOISSON_SOLVER WAVELET\n&END POISSON"
BOX = "ABC [angstrom] 9 9 9\nPERIODIC NONE"


@pytest.fixture
def cp2k(monkeypatch):
    program = from_conda_forge("cp2k", "cp2k.ssmp")
    monkeypatch.setenv("CP2K_DATA_DIR", str(Path(program).parents[1] / "share/cp2k/data"))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    return program


def text(atoms, cell, coordinates="{atoms}", kind="DRIVER", scf="MAX_SCF 50", more=""):
    kinds = "".join(
        f"&KIND {own}\nBASIS_SET SZV-GTH\nPOTENTIAL GTH-PADE\n&END KIND\n"
        for own in sorted(set(atoms.symbols))
    )
    return (
        f"&GLOBAL\nRUN_TYPE {kind}\nPRINT_LEVEL LOW\n&END GLOBAL\n"
        "&MOTION\n&DRIVER\nUNIX\nHOST {address}\n&END DRIVER\n&END MOTION\n&FORCE_EVAL\n&DFT\n"
        "BASIS_SET_FILE_NAME GTH_BASIS_SETS\nPOTENTIAL_FILE_NAME GTH_POTENTIALS\n"
        f"&MGRID\nCUTOFF 200\n&END MGRID\n&SCF\nEPS_SCF 1e-7\n{scf}\n"
        + ("&END SCF\n" if atoms.pbc.any() else f"&END SCF\n{ISOLATED}\n")
        + "&XC\n&XC_FUNCTIONAL PADE\n&END XC_FUNCTIONAL\n&END XC\n&END DFT\n"
        f"&SUBSYS\n&CELL\n{cell}\n&END CELL\n&COORD\n{coordinates}\n&END COORD\n{kinds}{more}"
        "&END SUBSYS\n&PRINT\n&FORCES ON\n&END FORCES\n&END PRINT\n&END FORCE_EVAL\n"
    )


def engine(cp2k, text, *words, **more):
    return behind_a_socket([cp2k, "-i", "input", *words], text, **more)


def directly(cp2k, atoms, cell):
    coordinates = rows(atoms.positions, list(atoms.symbols))
    # CP2K moves a molecule's middle to a point of our choice, which is where it is already.
    middle = rows([ANGSTROM * (atoms.positions.min(axis=0) + atoms.positions.max(axis=0)) / 2])
    stay = f"&TOPOLOGY\n&CENTER_COORDINATES\nCENTER_POINT {middle}\n&END\n&END TOPOLOGY\n"
    Path("direct").write_text(text(atoms, cell, coordinates, "ENERGY_FORCE", more=stay))
    output = subprocess.run([cp2k, "direct"], check=True, capture_output=True, text=True).stdout
    energy = float(re.search(r"ENERGY\| Total FORCE_EVAL.*:\s+(\S+)", output)[1])
    lines = output.partition("ATOMIC FORCES")[2].splitlines()[3 : 3 + len(atoms)]
    return energy / EV, np.array([line.split()[3:] for line in lines], float) * ANGSTROM / EV


@pytest.mark.parametrize("cell", ["{cell}", rows(ICE.cell, "ABC"), "ABC 5 5 5"])
def test_a_skewed_cell_whatever_the_input_states(cp2k, cell):
    frames = [shaken(ICE, seed=seed) for seed in range(2)]
    energies, forces = farmed(frames, engine(cp2k, text(ICE, cell)))
    # CP2K's own energy changes by 1e-5 hartree as a cell is turned, so it is given the same axes.
    upright, turn = ICE.cell.standard_form()
    turn = turn * np.sign(np.diag(upright))[:, None]
    frames[1].positions = frames[1].positions @ turn.T
    expected = directly(cp2k, frames[1], rows(ICE.cell @ turn.T, "ABC"))
    assert energies[1] == pytest.approx(expected[0], abs=1e-4)
    assert forces[1] == pytest.approx(expected[1] @ turn, abs=1e-3)


@pytest.mark.parametrize(
    ("cell", "box"),
    [(BOX, {}), ("{cell}\nPERIODIC NONE", {"box": "9 angstrom"})],
    ids=["its own box", "our box"],
)
def test_a_molecule_is_centred_in_its_box(cp2k, cell, box):
    frames = [WATER, shaken(WATER, 20.0)]
    energies, forces = farmed(frames, engine(cp2k, text(WATER, cell), **box))
    frames[1].positions += 4.5 - frames[1].get_center_of_mass()
    energy, expected = directly(cp2k, frames[1], BOX)
    assert energies[1] == pytest.approx(energy, abs=1e-4)
    net_force = np.outer(WATER.get_masses() / WATER.get_masses().sum(), expected.sum(axis=0))
    assert forces[1] == pytest.approx(expected - net_force, abs=1e-3)


@pytest.mark.parametrize("words", [(), ("-o", "output")], ids=["on the screen", "in a file"])
def test_an_scf_that_has_not_converged_is_a_failure(cp2k, words):
    """Versions before 2024 always go on, as this one does when it is told to."""
    Path("output").write_text("the user's own")
    own = text(ICE, "{cell}", scf="MAX_SCF 2\nIGNORE_CONVERGENCE_FAILURE")
    with pytest.raises(farm.EvaluationError, match="its SCF did not converge"):
        farmed([ICE], engine(cp2k, own, *words))
    assert Path("output").read_text() == "the user's own"


def test_other_atoms_and_an_unknown_box_are_refused(cp2k):
    with pytest.raises(farm.InputError, match="atom 1 is H in the input, but O"):
        farmed([WATER], engine(cp2k, text(WATER, BOX, rows(WATER.positions, "HOH"))))
    with pytest.raises(farm.InputError, match="states no box"):
        farmed([WATER], engine(cp2k, text(WATER, "{cell}")))


def test_the_example_agrees_with_the_vibrational_analysis_of_cp2k(cp2k, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(cp2k).parent), prepend=":")
    command("init", "harmonic-cp2k-socket")
    frequencies = run("harmonic-cp2k-socket.toml").results["frequencies"].value
    water = ase.io.read("run/minimum.xyz")
    water.positions += 4.5 - water.get_center_of_mass()
    template = re.sub("&MOTION.*&END MOTION", "", Path("cp2k/water.inp").read_text(), flags=re.S)
    atoms = rows(water.positions, list(water.symbols))
    filled = template.format(charge=0, cell="ABC 9 9 9", atoms=atoms)
    Path("direct").write_text(filled.replace("DRIVER", "VIBRATIONAL_ANALYSIS"))
    output = subprocess.run([cp2k, "direct"], check=True, capture_output=True, text=True).stdout
    expected = re.search(r"VIB\|Frequency \(cm\^-1\)(.*)", output)[1].split()
    print(frequencies, expected)
    assert frequencies == pytest.approx(np.array(expected, float), abs=3)
