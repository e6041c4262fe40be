"""LAMMPS behind a socket, against LAMMPS run directly and against ASE's Lennard-Jones."""

import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.lammps import Prism
from ase.calculators.lj import LennardJones
from support.jobs import run
from support.programs import command, from_conda_forge, need
from support.sockets import behind_a_socket, farmed, shaken

import farm

PAIRS = "mass * 39.948\npair_style lj/cut 7.0\npair_modify shift yes\npair_coeff * * 0.0104 3.4\n"
BLOCK, PRISM = "block 0 20 0 20 0 20", "prism 0 20 0 20 0 20 0 0 0"
SKEWED = bulk("Ar", "fcc", 5.37) * 2
LEANING = bulk("Ar", "sc", 3.8) * 2
LEANING.set_cell(np.array([[1, 0, 0], [-2, 1, 0], [0, -1, 1]]) @ LEANING.cell)
SLAB = bulk("Ar", "sc", 3.8) * (2, 2, 2)
SLAB.set_cell([7.6, 7.6, 20])
TRIMER = Atoms("Ar3", [[0, 0, 0], [3.7, 0, 0], [1.8, 3.3, 0]])


@pytest.fixture(params=["conda-forge", pytest.param("Debian", marks=pytest.mark.validate)])
def lmp(request):
    return need("/usr/bin/lmp") if request.param == "Debian" else from_conda_forge("lammps", "lmp")


def engine(lmp, region="prism {cell}", atoms="{atoms}", first="units metal", last=""):
    return behind_a_socket(
        [lmp, "-in", "input"],
        f"{first}\natom_modify map array\nregion box {region}\ncreate_box 1 box\n{atoms}\n{PAIRS}"
        f"fix 1 all ipi {{address}} 31415 unix\n{last}\nrun 1000000000\n",
    )


def at_random(count):
    return f"create_atoms 1 random {count} 1 box"


def directly(lmp, atoms):
    atoms = atoms.copy()
    if not atoms.pbc.any():
        atoms.center(vacuum=20)
    ase.io.write("data", atoms, "lammps-data", force_skew=True)
    Path("direct").write_text(
        f"units metal\nread_data data\n{PAIRS}dump 1 all custom 1 forces id fx fy fz\n"
        'dump_modify 1 sort id format float %.12g\nrun 0\nprint "$(pe)" file energy\n'
    )
    subprocess.run([lmp, "-in", "direct"], check=True, capture_output=True)
    forces = Prism(atoms.cell[:]).vector_to_ase(np.loadtxt("forces", skiprows=9)[:, 1:])
    return float(Path("energy").read_text()), forces


@pytest.mark.parametrize("atoms", [TRIMER, SKEWED], ids=["molecule", "skewed cell"])
def test_it_gives_what_it_gives_when_run_directly(lmp, atoms):
    frames = [shaken(atoms, seed=seed) for seed in range(2)]
    energies, forces = farmed(frames, engine(lmp))
    expected = directly(lmp, frames[1])
    assert energies[1] == pytest.approx(expected[0], abs=1e-6)
    assert forces[1] == pytest.approx(expected[1], abs=1e-6)


@pytest.mark.parametrize(
    ("atoms", "region", "boundary"),
    [
        (SKEWED, PRISM, "p p p"),
        (LEANING, PRISM, "p p p"),
        (LEANING, BLOCK, "p p p"),  # its lattice is cubic
        (SLAB, BLOCK, "p p f"),
        (TRIMER, BLOCK, "f f f"),
        (TRIMER, BLOCK, "s s s"),
    ],
    ids=["skewed", "leaning", "leaning in a block", "slab", "fixed box", "shrinking box"],
)
def test_no_atom_is_lost_wherever_the_atoms_have_gone(lmp, atoms, region, boundary):
    shifts = [0, 1.5, 3.4, -4.4, 8.2, 25.1, 140]
    frames = [shaken(atoms, np.multiply(own, [-1, 0.3, 1]), n) for n, own in enumerate(shifts)]
    first = f"units metal\nboundary {boundary}"
    energies, forces = farmed(frames, engine(lmp, region, at_random(len(atoms)), first))
    for frame, energy, force in zip(frames, energies, forces, strict=True):
        frame.calc = LennardJones(sigma=3.4, epsilon=0.0104, rc=7.0)
        assert energy == pytest.approx(frame.get_potential_energy(), abs=1e-6)
        assert force == pytest.approx(frame.get_forces(), abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"region": BLOCK}, "box is orthogonal"),
        ({"atoms": at_random(7)}, "has 7 atoms, but the system has 8"),
        ({"first": "units metal\nboundary p p f"}, "not periodic there"),
        ({"last": "fix 2 all nve"}, "would move atoms"),
        ({"last": "fix 2 all setforce 0 0 0"}, "change their forces"),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_an_input_that_would_give_a_wrong_number_is_refused(lmp, changes, message):
    with pytest.raises(farm.InputError, match=message):
        farmed([shaken(SKEWED)], engine(lmp, **changes))


def test_types_in_another_order_than_the_systems_elements_are_refused(lmp):
    own = engine(lmp, last="mass 2 83.798\nvariable atoms equal count(all)\nprint ${atoms}")
    Path("input").write_text(Path("input").read_text().replace("box 1 box", "box 2 box"))
    assert farmed([Atoms("ArKr", TRIMER.positions[:2])], own)[0] < 0
    with pytest.raises(farm.InputError, match=r"atom 1 is Kr, but .* the mass of Ar"):
        farmed([Atoms("KrAr", TRIMER.positions[:2])], own)


def test_reduced_units_are_refused_by_lammps_or_by_us(lmp):
    with pytest.raises((farm.InputError, farm.EvaluationError), match=r"(reduced|lj) units"):
        farmed([SKEWED], engine(lmp, first=""))


def test_a_long_range_sum_must_be_set_up_for_the_cell(lmp):
    def salt(region):
        return behind_a_socket(
            [lmp, "-in", "input"],
            f"units metal\natom_style charge\natom_modify map array\nregion box {region}\n"
            "create_box 2 box\n{atoms}\nmass * 23\nset type 1 charge 1\nset type 2 charge -1\n"
            "pair_style coul/long 8\npair_coeff * *\nkspace_style ewald 1e-7\n"
            "fix 1 all ipi {address} 31415 unix\nrun 1000\n",
        )

    crystal = bulk("NaCl", "rocksalt", 5.64, cubic=True)
    madelung = -4 * 1.747565 * 14.399645 / 2.82
    assert farmed([crystal], salt("prism {cell}"))[0] == pytest.approx([madelung], abs=1e-3)
    with pytest.raises(farm.InputError, match="long-range sum"):
        farmed([crystal], salt(BLOCK))


def test_the_example(lmp, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(lmp).parent), prepend=":")
    command("init", "harmonic-lammps-socket")
    frequencies = run("harmonic-lammps-socket.toml").results["frequencies"].value
    assert len(frequencies) == 78 and 20 < min(frequencies) < max(frequencies) < 70
