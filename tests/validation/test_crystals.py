"""Liquid water beside i-PI's own driver, and diamond beside ASE's phonons."""

import re
import subprocess
import uuid
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units as ase_units
from ase.calculators.socketio import SocketIOCalculator
from ase.neighborlist import neighbor_list
from ase.phonons import Phonons
from support import figures, peer
from support.jobs import assert_as_stated, assert_within, example, run
from support.programs import from_conda_forge

import drivers
import farm
from farm.chemistry.units import KCAL_PER_MOL
from farm.cli import examples
from farm.kernels.potential import predict
from farm.runs.job_file import load_job

pytestmark = pytest.mark.validate
KELVIN = 300, 600, 1200
WATER = {
    "seed": 1,
    "system": {"geometry": "liquid-water.xyz", "periodic": True},
    "engine": {"name": "qtip4pf"},
    "pimd": {"temperature": "300 K", "beads": 16, "timestep": "0.25 fs", "steps": 8000},
}


def test_the_energy_of_liquid_water_agrees_with_i_pi():
    """It cuts the Lennard-Jones energy off at 9 angstrom too, but adds nothing for the rest."""
    job = load_job(WATER, {"system.supercell": [2, 2, 2]})
    system, waters = job.system, len(job.system.symbols) // 3
    ours = predict(job.engine.potential(system), system.positions[None])[0][0] / KCAL_PER_MOL
    theirs = peer.liquid(system, 1, 1)[1][0, 2] / KCAL_PER_MOL
    oxygens = system.to_atoms()[::3]
    r = np.linspace(9, 900, 200_001)
    beyond = 4 * 0.1852 * ((3.1589 / r) ** 12 - (3.1589 / r) ** 6)
    density, pairs = waters / oxygens.get_volume(), len(neighbor_list("i", oxygens, 9.0)) / 2
    tail = waters * density * 2 * np.pi * np.trapezoid(beyond * r**2, r)
    tail += beyond[0] * (waters * density * 2 * np.pi / 3 * 9**3 - pairs)
    row = "Potential, one geometry of 256 molecules"
    figures.record("i-pi", row, "Ours", f"{(ours - tail) / waters:.4f}")
    figures.record("i-pi", row, "i-PI", f"{theirs / waters:.4f}")
    assert (ours - tail) / waters == pytest.approx(theirs / waters, abs=0.003)


def test_the_quantum_kinetic_energy_of_liquid_water_agrees_with_i_pi():
    found = run(WATER, pimd__equilibration=1500).results
    rows = peer.liquid(load_job(WATER).system, 16, 7500)[1]
    blocks = rows[-6000:, 1].reshape(12, -1).mean(axis=1) / KCAL_PER_MOL / 32
    ours = farm.Value(found["kinetic_energy"].value / 32, found["kinetic_energy"].error / 32)
    error = blocks.std(ddof=1) / np.sqrt(12)
    figures.record("i-pi", "Kinetic, 32 molecules at 16 beads", "Ours", ours)
    figures.record("i-pi", "Kinetic, 32 molecules at 16 beads", "i-PI", (blocks.mean(), error))
    assert_within(ours._replace(error=np.hypot(ours.error, error)), blocks.mean(), precision=0.02)


def test_the_fractionation_between_liquid_water_and_its_vapour():
    liquid = example("beta-liquid-water", "liquid")
    assert any("short for a liquid: 39 ps" in text for text in liquid.warnings)
    changes = {"system": {"geometry": "water.xyz"}, "seed": 2, "beta__max_steps": 10**7}
    changes["beta__precision"] = {"O": "0.1 permil", "H": "0.5 permil"}
    vapour = example("beta-liquid-water", "vapour", **changes)
    for element, row, stated in ("H", "D", (91.9, 1.0)), ("O", "¹⁸O", (13.6, 0.5)):
        found = drivers.fractionation(liquid, vapour, element=element).results["1000_ln_alpha"]
        figures.record("liquid", row, "Ours", (found.value[0], found.error[0]))
        assert_as_stated(farm.Value(found.value[0], found.error[0]), *stated)


def one_substitution(constants, size, kelvin):
    """1000 ln beta of one 13C in the supercell, from the force constants of its cells."""
    cells = np.indices([size] * 3).reshape(3, -1).T
    apart = np.ravel_multi_index(((cells - cells[:, None]) % size).transpose(2, 0, 1), [size] * 3)
    matrix = np.block([[constants[index] for index in row] for row in apart])

    def total(first):
        roots = np.sqrt(np.repeat([first] + [12.0] * (2 * len(cells) - 1), 3))
        squares = np.linalg.eigvalsh((matrix + matrix.T) / 2 / np.outer(roots, roots))[3:]
        quanta = ase_units._hbar * 1e10 * np.sqrt(squares / (ase_units._e * ase_units._amu))
        u = quanta / (2 * ase_units.kB * kelvin)
        return np.log(u / np.sinh(u)).sum()

    return 1000 * (total(13.003355) - total(12.0))


def diamonds_phonons(size, k_points):
    """ASE drives DFTB+ through a socket of its own."""
    template = (examples.available()["beta-diamond"].parent / "diamond/dftb_in.hsd").read_text()
    address, atoms = uuid.uuid4().hex, ase.io.read("diamond.xyz")
    text = re.sub(r"(?<=\s)2(?=\s)", str(k_points), template.replace("{address}", address))
    Path("dftb_in.hsd").write_text(text)
    (atoms * size).write("geometry.gen")
    quiet = {"stdout": subprocess.DEVNULL, "env": {"OMP_NUM_THREADS": "1"}}
    with SocketIOCalculator(unixsocket=address) as calculator:
        client = subprocess.Popen([from_conda_forge("dftb", "dftb+")], **quiet)
        phonons = Phonons(atoms, calculator, supercell=[size] * 3, delta=0.003, name=f"ph{size}")
        phonons.run()
    client.wait()
    phonons.read(acoustic=True, symmetrize=0)
    return np.array([one_substitution(phonons.get_force_constant(), size, t) for t in KELVIN])


def test_diamonds_harmonic_values_from_ase():
    for size, k_points, stated in (
        (2, 3, [162.946, 51.045, 13.805]),
        (3, 2, [165.048, 51.401, 13.869]),
    ):
        found = diamonds_phonons(size, k_points)
        print(f"\n{2 * size**3} atoms: {found}")
        assert found == pytest.approx(stated, abs=0.03)
    for kelvin, value in zip(KELVIN, found, strict=True):
        figures.record("diamond", "Harmonic, by ASE", f"{kelvin:,} K", f"{value:.3f}")


def test_diamond():
    program = from_conda_forge("dftb", "dftb+")
    found = example("beta-diamond", engine__command=[program]).data["targets"]["ln_beta_C"]
    assert found["harmonic_in_cell"] == pytest.approx([165.048, 51.401, 13.869], abs=0.03)
    assert found["harmonic"][0] == pytest.approx(165.12, abs=0.03)
    in_the_cell = found["value"] - found["harmonic"] + found["harmonic_in_cell"]
    for at, column in enumerate(f"{kelvin:,} K" for kelvin in KELVIN):
        figures.record("diamond", "Harmonic", column, f"{found['harmonic_in_cell'][at]:.3f}")
        figures.record("diamond", "Path integral", column, (in_the_cell[at], found["error"][at]))
    stated_values = (164.73, 0.09), (51.37, 0.04), (13.845, 0.015)
    for value, error, stated in zip(in_the_cell, found["error"], stated_values, strict=True):
        assert_as_stated(farm.Value(value, error), *stated)
