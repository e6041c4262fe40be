from pathlib import Path

import ase.io
import pytest
from support import pes
from support.jobs import python_engine, run

import farm
from farm.chemistry.units import ANGSTROM, EV


def test_frames_of_different_molecules_come_back_in_order_and_in_ases_units():
    names = ["zundel.xyz", "water.xyz", "hydroxide-water.xyz"]
    Path("all.xyz").write_text("".join(Path(name).read_text() for name in names))
    job = {"system": {"geometry": "all.xyz"}, "engine": python_engine()}
    found = run(job | {"evaluate": {"gradients": True}}).results["energies"].value
    frames = ase.io.read("run/results.extxyz", ":")
    for name, value, frame in zip(names, found, frames, strict=True):
        system = farm.System.read(name)
        energy, gradient = pes.morse(system.symbols, system.positions)
        assert value == energy == pytest.approx(frame.get_potential_energy() * EV)
        assert frame.get_forces() * EV / ANGSTROM == pytest.approx(-gradient, abs=1e-10)
        assert frame.info["charge"] == system.charge
