"""Training sets as MACE, GAP and ASE have them."""

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from support.jobs import run
from support.points import write_with_ase

import farm
from drivers.common.guides.earlier import read_points
from farm.chemistry.units import EV


def fit(data, out="run", **table):
    return run({"fit": {"data": data, "terms": 200} | table}, out)


def labelled(atoms, seed=0, strain=0.0):
    atoms, rng = atoms.copy(), np.random.default_rng(seed)
    atoms.set_cell(atoms.cell * (1 + strain * rng.uniform(-1, 1)), scale_atoms=bool(strain))
    atoms.positions += rng.normal(0, 0.05, (len(atoms), 3))
    atoms.calc = EMT()
    results = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
    results["energy"] -= 100 * atoms.numbers.sum()  # as an ab initio energy has a zero of its own
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def on_the_surface(frames, **system):
    """In eV."""
    ase.io.write("fresh.xyz", frames)
    job = {"system": {"geometry": "fresh.xyz", **system}, "evaluate": {}}
    found = run(job, "fresh", engine={"name": "learned", "file": "run/learned.h5"})
    return found.data["energies"] / EV


def with_lone_atoms(frames):
    lone = [Atoms(symbol, info={"config_type": "IsolatedAtom"}) for symbol in "HO"]
    for atoms, energy in zip(lone, [-13.6, -2041.0], strict=True):
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
    frames[0].info.update(config_energy_weight=2.0, energy_sigma=0.1)
    ase.io.write("other.xyz", [*lone, *frames])
    return "other.xyz"


def with_atoms_energies(frames):
    for atoms in frames:
        results = atoms.calc.results
        shares = np.full(len(atoms), results["energy"] / len(atoms))
        atoms.calc = SinglePointCalculator(atoms, energies=shares, forces=results["forces"])
    ase.io.write("other.xyz", frames)
    return "other.xyz"


def as_a_trajectory(frames):
    ase.io.write("other.traj", frames)
    return "other.traj"


def as_a_database(frames):
    with ase.db.connect("other.db") as database:
        for atoms in frames:
            database.write(atoms, source="a test")
    return "other.db"


def test_every_form_of_a_set_gives_the_same_fit():
    expected = fit(str(write_with_ase("plain.xyz", 30)), "plain").results
    for form in with_atoms_energies, as_a_trajectory, as_a_database, with_lone_atoms:
        found = fit(form(ase.io.read("plain.xyz", ":")), form.__name__).results
        assert found["points"] == expected["points"], form
        assert found["force_mae"].value == pytest.approx(expected["force_mae"].value, rel=0.01)
    atom = farm.System("O", [[0, 0, 0]], multiplicity=3)
    with farm.Farm(atom, {"name": "learned", "file": "with_lone_atoms/learned.h5"}) as workers:
        assert workers.submit(atom.positions).result().energy == pytest.approx(-2041 * EV)


def test_one_fit_serves_every_molecule_in_its_data(here):
    molecules = [molecule(name) for name in ("H2O", "CO", "H2CO")]
    ase.io.write("all.xyz", [labelled(own, seed) for seed in range(30) for own in molecules])
    found = fit("all.xyz", terms=400)
    assert found.results["compositions"].value == 3 and found.results["force_mae"].value < 50
    fresh = [labelled(own[::-1], 99) for own in molecules]
    expected = [own.get_potential_energy() for own in fresh]
    assert on_the_surface(fresh) == pytest.approx(expected, abs=0.01)
    with pytest.raises(farm.InputError, match="is for the compositions H2O, CO, CH2O"):
        on_the_surface([molecule("CO2")])
    water = farm.System.read("water.xyz")
    for source in "all.xyz", "run/learned.h5":  # a guide starts from its own molecule's points
        assert 20 < len(read_points(here / source, water).energies) <= 30


def test_one_fit_serves_cells_of_several_sizes_and_compositions():
    alloy = bulk("Cu", cubic=True, a=3.7)
    alloy.symbols[0] = "Au"
    cells = [bulk("Cu"), bulk("Cu") * (2, 1, 1), bulk("Cu", cubic=True), alloy]
    frames = [labelled(own, seed, 0.03) for seed in range(12) for own in cells]
    lone = Atoms("Cu")
    lone.calc = SinglePointCalculator(lone, energy=-2896.5)
    ase.io.write("all.xyz", [lone, *frames])
    assert fit("all.xyz", periodic=True).results["compositions"].value == 4
    fresh = [labelled(own, 99, 0.02) for own in (bulk("Cu") * (2, 2, 2), alloy * (2, 1, 1))]
    expected = [own.get_potential_energy() for own in fresh]
    assert on_the_surface(fresh, periodic=True) == pytest.approx(expected, abs=0.02)


def test_one_composition_cannot_have_two_charges():
    frames = ase.io.read(write_with_ase("plain.xyz", 12), ":")
    frames[0].info["charge"], frames[5].info["charge"] = 0, 2
    ase.io.write("plain.xyz", frames)
    with pytest.raises(farm.InputError, match="cannot tell them apart"):
        fit("plain.xyz")


def test_forces_that_are_all_zero_are_named():
    write_with_ase("zeros.xyz", 30, forces=0.0)
    with pytest.raises(farm.InputError, match=r"30 of the 30 frames .* every force is zero"):
        fit("zeros.xyz")
    assert "force_mae" not in fit("zeros.xyz", forces_key="none").results
