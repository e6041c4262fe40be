"""Quantum ESPRESSO behind a socket, against pw.x run directly."""

import subprocess
from pathlib import Path

import ase.io
import pytest
from ase import Atoms
from ase.build import bulk
from support.jobs import run
from support.programs import command, from_conda_forge, need_file
from support.sockets import behind_a_socket, farmed, rows, shaken

import farm

PSEUDO = "/usr/share/espresso/pseudo"  # from Debian's quantum-espresso-data
SILICON = bulk("Si", a=5.43)
HYDROGEN = Atoms("H2", [[0, 0, 0], [0.1, 0.2, 0.72]])
OURS = "CELL_PARAMETERS angstrom\n{cell}"
OWN = f"CELL_PARAMETERS {{angstrom}}\n{rows(SILICON.cell)}"


@pytest.fixture
def pw(monkeypatch):
    need_file(f"{PSEUDO}/Si.pz-vbc.UPF")
    monkeypatch.setenv("ESPRESSO_PSEUDO", PSEUDO)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    return from_conda_forge("qe", "pw.x")


def text(atoms, cell=OWN, system="ibrav=0, nosym=.true.", positions=None, electrons=""):
    symbol = atoms[0].symbol
    return (
        f"&control\n tprnfor=.true.\n/\n&system\n {system}, nat=2, ntyp=1, ecutwfc=12\n/\n"
        f"&electrons\n conv_thr=1e-12 {electrons}\n/\n"
        f"ATOMIC_SPECIES\n{symbol} 1 {symbol}.pz-vbc.UPF\n"
        + ("K_POINTS automatic\n2 2 2 0 0 0\n" if atoms.pbc.any() else "K_POINTS gamma\n")
        + f"ATOMIC_POSITIONS angstrom\n{positions or rows(atoms.positions, [symbol] * 2)}\n{cell}\n"
    )


def engine(pw, text, **more):
    return behind_a_socket([pw, "-in", "input", "--ipi", "{address}:UNIX"], text, **more)


def directly(pw, text):
    with open("pw.out", "w") as output:
        subprocess.run([pw], input=text.encode(), stdout=output, check=True)
    atoms = ase.io.read("pw.out", format="espresso-out")
    return atoms.get_potential_energy(), atoms.get_forces()


def assert_same(found, expected):
    assert found[0][-1] == pytest.approx(expected[0], abs=1e-4)
    assert found[1][-1] == pytest.approx(expected[1], abs=1e-3)


def test_a_skewed_cell_however_the_input_states_it(pw):
    frames = [shaken(SILICON, seed=seed) for seed in range(2)]
    expected = directly(pw, text(frames[1]))
    for own in (
        text(SILICON),
        text(SILICON, OURS, positions="{atoms}"),
        text(SILICON, "", "ibrav=2, A=5.43, nosym=.true.", "Si 0 0 0\nSi -1.36 1.36 1.36"),
    ):
        assert_same(farmed(frames, engine(pw, own)), expected)


def test_a_molecule_has_the_box_of_the_input(pw):
    box = {"cell": "", "system": "ibrav=1, celldm(1)=12.0, nosym=.true."}
    frames = [HYDROGEN, shaken(HYDROGEN)]
    expected = directly(pw, text(frames[1], **box))
    assert_same(farmed(frames, engine(pw, text(HYDROGEN, **box))), expected)
    assert_same(farmed(frames, engine(pw, text(HYDROGEN, OURS), box="12 bohr")), expected)


def test_an_scf_that_has_not_converged_is_a_failure(pw):
    with pytest.raises(farm.EvaluationError, match="NOT achieved"):
        farmed([SILICON], engine(pw, text(SILICON, electrons=", electron_maxstep=2")))


@pytest.mark.parametrize(
    ("atoms", "changes", "message"),
    [
        (SILICON, {"system": "ibrav=0"}, "nosym"),
        (SILICON, {"cell": OWN.replace("2.715", "2.8")}, "is not the system's"),
        (SILICON, {"cell": "", "system": "ibrav=4, A=3, C=5, nosym=.true."}, "cannot tell"),
        (SILICON, {"cell": "CELL_PARAMETERS bohr\n{cell}"}, "is in angstrom"),
        (SILICON, {"positions": "Si 0 0 0\nS1 1 1 1"}, "atom 2 is S1 in the input, but Si"),
        (SILICON, {"electrons": ", scf_must_converge=.false."}, "must converge"),
        (SILICON, {"system": "ibrav=0, nosym=.true., tot_charge=1.0"}, "states a charge of 1"),
        (SILICON, {"positions": "Si 0 0 0 0 0 0\nSi 1 1 1"}, "atom that is fixed"),
        (HYDROGEN, {"cell": OURS}, "give its edge"),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_an_input_that_would_give_a_wrong_number_is_refused(pw, atoms, changes, message):
    with pytest.raises(farm.InputError, match=message):
        farmed([atoms], engine(pw, text(atoms, **changes)))


@pytest.mark.validate
def test_the_example(pw, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(pw).parent), prepend=":")
    command("init", "harmonic-espresso-socket")
    frequencies = run("harmonic-espresso-socket.toml").results["frequencies"].value
    assert max(frequencies) - min(frequencies) < 0.1  # the optical phonon is degenerate
    assert frequencies[0] == pytest.approx(520, rel=0.05)  # as measured, and the LDA's usual error
