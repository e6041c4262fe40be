import contextlib
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation
from support.jobs import assert_within, numerical_gradient, run
from support.programs import command

import farm
from farm.chemistry.topology import Topology
from farm.chemistry.units import ANGSTROM
from farm.engines.forcefield.engine import ForceField
from farm.kernels.potential import predict


def system_of(name):
    if name.endswith(".xyz"):
        return farm.System.read(name)
    atoms = molecule(name)
    return farm.System(atoms.symbols, atoms.positions * ANGSTROM)


def shaken(system, **options):
    """A force field with random parameters, and a geometry near the system's."""
    model, rng = ForceField(name="forcefield", **options).model(system), np.random.default_rng(0)
    values = model.parameters + np.minimum(model.widths, 1) * rng.normal(0, 0.3, len(model.widths))
    x = system.positions + rng.normal(0, 0.08, system.positions.shape)
    return dataclasses.replace(model, parameters=values), x


@pytest.mark.parametrize(
    "name",
    ["formic-acid-water.xyz", "lithium-water.xyz", "zundel.xyz", "CH3CH2OH", "C5H5N", "CO2", "Li"],
)
def test_the_gradient_and_the_symmetries(name):
    system = system_of(name)
    model, x = shaken(system)
    (energy,), (gradient,) = predict(model.potential(), x[None])
    slope = numerical_gradient(lambda batch: predict(model.potential(), batch)[0], x)
    assert gradient == pytest.approx(slope, abs=1e-6)
    mirrored = -Rotation.random(random_state=1).apply(x) + 3
    assert predict(model.potential(), mirrored[None])[0] == pytest.approx(energy, abs=1e-10)


def test_equivalent_atoms_can_be_exchanged():
    system = system_of("water-dimer.xyz")
    model, x = shaken(system)
    images = np.array([x[list(order)] for order in Topology(system).permutations(by_mass=True)])
    assert len(images) == 8
    assert np.ptp(predict(model.potential(), images)[0]) < 1e-12


@pytest.mark.parametrize("stretch", [0.45, 2.2])
def test_no_parameters_let_a_bond_break_or_collapse(stretch):
    system = system_of("water.xyz")
    model, _ = shaken(system)
    x = system.positions.copy()
    x[1] = x[0] + stretch * (x[1] - x[0])
    usual, strained = predict(model.potential(), np.array([system.positions, x]))[0]
    assert strained > usual + 1


def test_a_shared_proton_belongs_to_both_sides_and_a_hydrogen_bond_does_not():
    for name in ("zundel.xyz", "hydroxide-water.xyz"):
        topology = Topology(system := system_of(name))
        ((first, second),) = topology.bridged()
        assert system.symbols[first] == system.symbols[second] == "O"
        assert len(topology.molecules) == 1
    assert Topology(system_of("water-dimer.xyz")).molecules == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("atoms", "state", "charges"),
    [
        ("Na Cl", {}, [1, -1]),
        ("Mg Cl", {"charge": 1}, [2, -1]),
        ("Mg Ar", {"charge": 2}, [2, 0]),
        ("Ar Cl", {"charge": -1}, [0, -1]),
        ("Na Ar", {"multiplicity": 2}, [0, 0]),
        ("F Cl", {"multiplicity": 3}, [0, 0]),
        ("F Cl", {}, None),
    ],
)
def test_each_molecules_charge_is_found_or_asked_for(atoms, state, charges):
    system = farm.System(atoms.split(), [[0, 0, 0], [0, 0, 7]], **state)
    with contextlib.nullcontext() if charges else pytest.raises(farm.InputError, match="charge"):
        assert ForceField(name="forcefield").model(system).totals.tolist() == charges


def test_the_charges_follow_eqs_14_to_19():
    system = system_of("lithium-water.xyz")
    model, x = shaken(system, lone_pairs=False)
    attraction, hardness = (
        model.parameters[model.electronegativity_of],
        np.exp(model.parameters[model.hardness_of]),
    )
    radii = np.add.outer(0.5 / hardness, 0.5 / hardness)
    form = 1 / np.sqrt(((x[:, None] - x) ** 2).sum(axis=-1) + radii**2)
    np.fill_diagonal(form, 2 * hardness)
    members = np.repeat(np.eye(5), [1, 3, 3, 3, 3], axis=1)

    def minimum(form):
        free, start = null_space(members), members[0]  # the lithium has the charge
        q = start - free @ np.linalg.solve(
            free.T @ form @ free, free.T @ (attraction + form @ start)
        )
        return attraction @ q + q @ form @ q / 2

    charged, uncharged = (predict(model.potential(None, on), x[None])[0] for on in (True, False))
    assert charged - uncharged == pytest.approx(
        minimum(form) - minimum(form * (members.T @ members))
    )


@pytest.mark.slow
def test_a_guide_fits_itself_and_serves_another_job():
    job = {
        "system": {"geometry": "water-dimer.xyz"},
        "engine": {"name": "qtip4pf"},
        "guide": {"name": "forcefield", "training_points": 120},
        "coordinates": {"r": "distance(1, 4)"},
        "mc": {
            "temperature": "300 K",
            "chains": 2,
            "equilibration": 40,
            "steps": 1000,
            "guide_steps": 400,
            "wall": "r < 3.6",
        },
    }
    first = run(job)
    assert first.results["acceptance"].value > 0.7
    assert first.results["guide_rms_energy"].value < 0.3
    plain = run(
        {k: v for k, v in job.items() if k != "guide"},
        "plain",
        mc__steps=300_000,
        mc__equilibration=3000,
    )
    for key in ("mean_r", "potential_energy"):
        error = np.hypot(first.results[key].error, plain.results[key].error)
        assert_within(first.results[key]._replace(error=error), plain.results[key].value)
    assert first.results["tau_r"].value < plain.results["tau_r"].value / 20
    saved = {"name": "forcefield", "file": "run/guide.json"}
    assert run(job, "again", guide=saved, mc__steps=100).results["acceptance"].value > 0.6
    assert "report.html" in command("report", "run")
    with pytest.raises(farm.InputError, match=r"guide\.file: .* other atoms"):
        run(job, "other", guide=saved, engine={"name": "xtb"}, system__geometry="zundel.xyz")
    with pytest.raises(farm.InputError, match="needs a fitted file"):
        run(job, "other", engine={"name": "forcefield"})


def test_a_saved_force_field_is_the_same_and_damage_is_refused():
    system = system_of("formic-acid-water.xyz")
    model, x = shaken(system)
    model.save(Path("guide.json"))
    with farm.Farm(system, {"name": "forcefield", "file": "guide.json"}) as workers:
        assert workers.evaluate([x]).energies == predict(model.potential(), x[None])[0]
    text = Path("guide.json").read_text()
    for at in np.random.default_rng(0).choice([i for i, c in enumerate(text) if c == "1"], 20):
        Path("guide.json").write_text(text[:at] + "x" * (at % 2) + "-" + text[at:])
        with pytest.raises(farm.InputError):
            farm.Farm(system, {"name": "forcefield", "file": "guide.json"})


def test_no_wall_keeps_a_shared_proton_from_settling_on_one_side():
    system = system_of("zundel.xyz")
    model, x = shaken(system)[0], system.positions.copy()
    walls = model.potential(np.zeros_like(model.parameters), has_charges=False)
    along = (x[3] - x[0]) / np.linalg.norm(x[3] - x[0])
    shapes = np.array([x, x, x])
    shapes[1:, 6] = x[0] + np.outer([0.9, 0.5], along) * ANGSTROM
    middle, settled, crushed = predict(walls, shapes)[0]
    thermal = 9.5e-4  # kT at 300 K
    assert settled - middle < thermal / 4 and crushed - middle > 0.1
