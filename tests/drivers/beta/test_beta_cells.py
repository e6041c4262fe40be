"""`beta` and the quiet estimators in a cell."""

import os

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from support.crystals import COPPER, alloy, copper_surface, job, rewritten, system_of
from support.jobs import run

import farm
from drivers.beta.sites import sites_of
from drivers.common.rings.liquids import has_flowed
from drivers.common.rings.reweighting import path_weights, relative_error_of, second_order
from farm.chemistry.units import ANGSTROM
from farm.scheduling.turns import SpareThreads

TABLE = {"temperatures": "150 K", "substitute": {"Cu": "Cu65"}, "precision": "1 permil"}


def sites(system, element, factor):
    atoms = [atom for atom, symbol in enumerate(system.symbols) if symbol == element]
    return sites_of(system, factor * system.masses, atoms, True)


def test_a_crystals_like_atoms_are_substituted_together_unless_they_are_bonded():
    diamond = rewritten(bulk("C", "diamond", 3.567, cubic=True) * (2, 2, 2))
    (site,) = sites(system_of(diamond), "C", 1.08)
    apart = diamond[list(site.heavy)].get_all_distances(mic=True) + 9 * np.eye(32)
    assert len(site.atoms) == 64 and len(site.heavy) == 32 and apart.min() > 2.5
    layered = alloy()
    layered.set_cell(layered.cell @ np.diag([1.1, 1, 1]), scale_atoms=True)
    assert sorted(len(own.atoms) for own in sites(system_of(layered), "Cu", 1.03)) == [2, 4]


def test_every_atom_of_a_liquid_is_measured_and_no_molecule_has_two_deuterons():
    water = farm.System.read("liquid-water.xyz", periodic=True)
    assert [len(own.heavy) for own in sites(water, "O", 1.125)] == [32]
    found = sites(water, "H", 2.0)
    assert [len({atom // 3 for atom in own.heavy}) for own in found] == [32, 32]
    assert len({atom for own in found for atom in own.heavy}) == 64


def copper(size, **table):
    table = TABLE | {"max_steps": 4000} | table
    return job(COPPER, supercell=size, engine=copper_surface(), beta=table)


def test_a_crystals_beta_agrees_with_the_plain_estimators():
    found = run(crystal := copper((2, 2, 2))).data["targets"]["ln_beta_Cu"]
    pimd = {"temperature": "150 K", "beads": 8, "timestep": "4 fs", "steps": 12_000}
    pimd |= {"equilibration": 500, "substitute": {"Cu": "Cu65"}, "quiet_every": 0}
    del crystal["beta"]
    delta = run(crystal | {"pimd": pimd}, "plain").results["delta_a_per_atom"]
    value, error = 1000 * np.array([-delta.value, delta.error]) / (150 * 1.987204e-3)
    value -= 1500 * np.log(64.927790 / 62.929597)
    in_the_cell = found["value"] - found["harmonic"] + found["harmonic_in_cell"]
    assert in_the_cell[0] == pytest.approx(value, abs=4 * error)
    assert found["harmonic_in_cell"][0] != pytest.approx(value, abs=4 * error)


@pytest.mark.validate
def test_a_larger_cell_has_a_smaller_error_after_as_many_steps():
    small, large = (run(copper([n] * 3), str(n)).data["targets"]["ln_beta_Cu"] for n in (2, 4))
    print(f"\n8 atoms: {small['error']}; 64 atoms: {large['error']}")
    assert large["steps"] == small["steps"] and large["error"] < small["error"]


@pytest.mark.validate
def test_a_cell_too_large_to_reweight_has_an_error_bar_that_covers_the_truth():
    crystal = copper((3, 2, 2), precision="0.1 permil")
    exact = run(crystal, "exact").results["ln_beta_Cu"]
    found = run(crystal | {"guide": copper_surface(1.25)}, beta__max_evaluations=1000)
    value, correction = found.results["ln_beta_Cu"], found.data["targets"]["ln_beta_Cu"]
    print(f"\n{value} against {exact}", *found.warnings)
    assert found.results["guide_mismatch"].value > 0.5
    assert abs(value.value[0] - exact.value[0]) < 3 * value.error[0]
    assert 3 * value.error[0] < abs(correction["corrections"]["engine"][0])


def test_first_order_weights_hold_where_the_whole_ones_fail():
    """In 3,000 classical modes that are 10% stiffer than the guide's, <x^2> is 1 / 1.1."""
    squares = np.random.default_rng(0).chisquare(3000, (4000, 20)) / 3000
    logs = np.stack([0 * squares, -0.1 * 3000 * squares / 2], axis=1)
    relative_error = relative_error_of(logs[:, 1].std(), system_of(COPPER * (10, 10, 10)))
    first, whole = ((path_weights(logs, own)[:, 1] * squares).sum(axis=0) for own in (True, False))
    assert abs(first.mean() - 1 / 1.1) < second_order(relative_error, 1 - first.mean(), 1.0) < 0.02
    assert whole.std() > 3 * first.std()


def test_molecules_across_the_faces_of_a_large_cell_are_as_if_they_were_alone():
    """The quiet estimators follow their bonds by the nearest image, and so stay quiet."""
    atoms = molecule("H2O")
    ase.io.write("alone.xyz", atoms)
    atoms.cell, atoms.pbc = [[30, 0, 0], [9, 30, 0], [0, -7, 30]], True
    atoms.wrap(center=(0.5, 0.5, 0.5))
    pimd = {"temperature": "600 K", "beads": 16, "timestep": "0.4 fs", "steps": 6000}
    pimd |= {"equilibration": 1500, "substitute": {"H": "D"}, "quiet_every": 4}
    boxed = job(atoms, engine={"name": "qtip4pf"}, pimd=pimd | {"harmonic_start": False})
    alone = boxed | {"system": {"geometry": "alone.xyz"}}
    one, two = (run(own, name).results for own, name in ((boxed, "boxed"), (alone, "alone")))
    one, plain, two = one["delta_a_quiet"], one["delta_a_virial_ti"], two["delta_a_quiet"]
    assert np.ptp(atoms.positions, axis=0).max() > 25
    assert one.value == pytest.approx(two.value, abs=4 * np.hypot(one.error, two.error))
    assert one.error < plain.error / 3


def test_a_solutes_atoms_are_not_pooled_with_the_solvents():
    atoms = ase.io.read("liquid-water.xyz")
    atoms.set_cell(atoms.cell[:] * [[2], [1], [1]])
    methanol = molecule("CH3OH")
    methanol.translate([15, 5, 5])
    found = sites(system_of((atoms + methanol)[np.roll(range(102), 6)]), "H", 2.0)
    assert (3,) in [own.atoms for own in found]  # of the hydroxyl group
    assert all(max(own.atoms) < 6 or min(own.atoms) >= 6 for own in found)


def test_a_liquid_warns_of_a_run_of_a_few_picoseconds():
    pimd = {"temperature": "400 K", "beads": 1, "timestep": "0.5 fs", "steps": 6000}
    water = job(ase.io.read("liquid-water.xyz"), engine={"name": "qtip4pf"}, pimd=pimd)
    found = run(water, pimd__harmonic_start=False, pimd__thermostat_time="0.2 ps")
    assert any("short for a liquid: 3 ps" in text for text in found.warnings)


def test_a_hot_crystal_that_drifts_and_a_molecule_that_turns_in_a_box_have_not_flowed():
    crystal = system_of(rewritten(COPPER * (4, 4, 4)))
    near_melting = np.random.default_rng(0).normal(0, 0.25 * ANGSTROM, crystal.positions.shape)
    assert not has_flowed(crystal, crystal.positions + near_melting + 5)
    assert has_flowed(crystal, crystal.positions + 5 * near_melting)
    atoms = molecule("C6H6", cell=[12, 12, 12], pbc=True)
    turned = atoms.copy()
    turned.rotate(100, (1, 2, 3))
    moved = (turned.positions - atoms.positions) * ANGSTROM
    atoms.wrap()
    boxed = system_of(atoms)
    assert not has_flowed(boxed, boxed.positions + moved)


def test_small_cells_give_the_infinite_crystals_harmonic_value_within_their_error_bars():
    def exponent(size, name):
        table = {"temperature": "100 K", "substitute": {"Cu": "Cu65"}}
        delta = run(job(COPPER, supercell=size, harmonic=table), str(size)).results[name]
        each = np.array([-delta.value, delta.error or 0]) / (np.prod(size) * 100 * 1.987204e-3)
        return 1000 * (each - [1.5 * np.log(64.927790 / 62.929597), 0])

    large, _ = exponent((4, 4, 4), "delta_a")
    assert exponent((2, 2, 1), "delta_a")[0] < 0.9 * large
    for size in (2, 2, 1), (2, 2, 2), (3, 3, 3):
        value, error = exponent(size, "delta_a_infinite_crystal")
        assert abs(value - large) < 2 * error
    assert error < 0.02 * large


def test_a_small_cell_brings_a_warning():
    table = {"temperature": "100 K", "substitute": {"Cu": "Cu65"}}
    (warning,) = run(job(COPPER, supercell=(2, 1, 1), harmonic=table)).warnings
    assert "repeats after only 2.5 angstrom" in warning


def test_a_ring_that_shares_its_beads_among_cores_moves_as_on_one(monkeypatch):
    pimd = {"temperature": "300 K", "beads": 16, "timestep": "0.5 fs", "steps": 12}
    water = job(ase.io.read("liquid-water.xyz"), engine={"name": "qtip4pf"}, pimd=pimd)
    calls, predict = [], SpareThreads.predict
    monkeypatch.setattr(SpareThreads, "predict", lambda *own: calls.append(1) or predict(*own))
    found = [run(water, str(n), farm__workers=n, pimd__harmonic_start=False) for n in (1, 2)]
    assert found[0].results == found[1].results
    assert len(calls) == 12 * (len(os.sched_getaffinity(0)) > 1)
