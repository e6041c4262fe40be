"""`evaluate`, `harmonic` and `pimd` in a cell."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.phonons import Phonons
from support.crystals import COPPER, job, rewritten
from support.jobs import assert_same, assert_within, run
from support.programs import command

import farm


def test_frames_keep_their_own_cells_in_the_results_and_in_an_exported_cache():
    frames = [bulk("Cu", a=edge) for edge in (3.5, 3.7)]
    run(job(frames, evaluate={"gradients": True}))
    for found, frame in zip(ase.io.read("run/results.extxyz", ":"), frames, strict=True):
        frame.calc = EMT()
        assert found.pbc.all() and found.cell[:] == pytest.approx(frame.cell[:])
        assert found.get_potential_energy() == pytest.approx(frame.get_potential_energy())
    command("cache", "export", "run/cache", "--group", 1, "out.extxyz")
    assert ase.io.read("out.extxyz").cell[:] == pytest.approx(frames[0].cell[:])


def test_a_supercells_frequencies_are_the_phonons_that_fit_into_it():
    table = {"temperature": "100 K", "substitute": {"Cu": "Cu65"}}
    found = run(job(COPPER, supercell=(2, 2, 2), harmonic=table))
    (light := COPPER.copy()).set_masses([62.929597])
    phonons = Phonons(light, EMT(), supercell=(2, 2, 2), delta=0.003)
    phonons.run()
    phonons.read(acoustic=True)
    quanta = np.sort(
        phonons.band_structure(np.indices((2, 2, 2)).reshape(3, -1).T / 2, verbose=False).ravel()
    )[3:]
    assert found.results["frequencies"].value == pytest.approx(quanta / units.invcm, rel=2e-4)
    kt, ratio = 100 * units.kB, np.sqrt(62.929597 / 64.927790)
    free = [kt * np.log(2 * np.sinh(own * quanta / (2 * kt))).sum() for own in (1, ratio)]
    expected = (free[1] - free[0] + 3 * kt * np.log(ratio)) / (units.kcal / units.mol)
    assert found.results["delta_a"].value == pytest.approx(expected, rel=1e-4)
    assert not found.warnings and ase.io.read("run/minimum.xyz").pbc.all()


def test_a_path_integral_does_not_depend_on_the_images_or_the_basis():
    table = {"temperature": "100 K", "beads": 2, "timestep": "5 fs", "steps": 20}
    table |= {"substitute": {"1": "Cu65"}, "trajectory_every": 10}
    coordinates = {
        "bond": "distance(1, 2)",
        "bend": "angle(2, 1, 3)",
        "twist": "abs(dihedral(2, 1, 3, 4))",
    }
    atoms, found = COPPER * (3, 3, 1), []
    atoms.positions = atoms.positions.round(6)
    atoms.cell = atoms.cell[:].round(6)
    for name, own in ("one", atoms), ("two", rewritten(atoms)):
        found.append(run(job(own, pimd=table, coordinates=coordinates), name))
        assert ase.io.read(next(Path(name).glob("trajectories/*"))).cell[:] == pytest.approx(
            own.cell[:]
        )
    assert_same(found[1], found[0].results)
    assert found[0].results["mean_bond"].value == pytest.approx(3.59 / np.sqrt(2), abs=0.1)
    pairs = [own.data["pairs"]["Cu-Cu"]["density"] for own in found]
    assert pairs[0] == pytest.approx(pairs[1]) and pairs[0].sum() == pytest.approx(100)
    with pytest.raises(farm.InputError, match=r"system\.cell"):
        atoms.cell = 1.01 * atoms.cell
        run(job(atoms, pimd=table, coordinates=coordinates), "one")


@pytest.mark.validate
def test_coppers_path_integral_is_the_same_on_a_guide_and_nearly_harmonic_when_cold():
    common = {"temperature": "100 K", "substitute": {"Cu": "Cu65"}}
    harmonic = run(job(COPPER, supercell=(2, 2, 2), harmonic=common), "harmonic").results["delta_a"]
    table = common | {"beads": 8, "timestep": "5 fs", "equilibration": 300, "steps": 3000}
    plain = job(COPPER, supercell=(2, 2, 2), pimd=table)
    guide = {"name": "learned", "training_points": 60, "terms": 300}
    guided = run(plain, "guided", guide=guide, pimd__steps=8000).results["delta_a_quiet"]
    found = run(plain).results["delta_a"]
    print(f"\n{found}; on a guide {guided}; harmonic {harmonic}")
    assert_within(found, guided.value, errors=3, precision=0.005 * abs(harmonic.value))
    assert guided.value == pytest.approx(harmonic.value, rel=0.02)


@pytest.mark.parametrize(
    "tables",
    [
        {"mc": {"temperature": "300 K", "steps": 5}},
        {"qct": {"trajectories": 1, "timestep": "1 fs", "duration": "5 fs"}},
        {"pimc": {"temperature": "300 K", "beads": 2, "steps": 5}},
        {
            "pimd": {"temperature": "300 K", "beads": 2, "steps": 5000, "timestep": "1 fs"},
            "guide": {"name": "forcefield"},
        },
    ],
)
def test_drivers_and_guides_that_need_a_molecule_refuse_at_once(tables):
    with pytest.raises(farm.InputError, match="cannot treat a periodic system"):
        run(job(COPPER, supercell=(2, 1, 1), **tables))
    assert not Path("run").exists()


def test_a_supercells_hessian_needs_one_primitive_cell_unless_the_engine_lacks_its_symmetry():
    table = {"optimize": False}
    found = run(job(rewritten(COPPER * (2, 2, 2)), harmonic=table))
    assert found.summary["farm"]["computed"] < 15
    Path("uneven.py").write_text(
        "import numpy as np\n"
        "def f(symbols, x, cell):\n"
        "    k = np.arange(1.0, len(x) + 1)[:, None]\n"
        "    return np.sum(k * x**2) / 2, k * x\n"
    )
    engine = {"name": "python", "function": "uneven.py:f"}
    uneven = run(job(COPPER, supercell=(2, 2, 1), engine=engine, harmonic=table), "uneven")
    assert uneven.data["hessian"] == pytest.approx(np.diag(np.arange(1.0, 5).repeat(3)), abs=1e-8)


def test_a_pdb_files_ions_and_partly_occupied_sites():
    def write(occupancy):
        sites = (" NA ", "NA+"), (" CL ", "CL-"), (" Si1", "MOL"), (" CA ", "ALA"), (" Cl1", "MOL")
        lines = [
            f"ATOM  {n:5} {name} {residue} A   1    {3.0 * n:8.3f}   0.000   0.000{occupancy:6.2f}"
            for n, (name, residue) in enumerate(sites)
        ]
        cell = "CRYST1   15.000    9.000    9.000  90.00  90.00  90.00 P 1"
        Path("ions.pdb").write_text("\n".join([cell, *lines]))
        return "ions.pdb"

    for occupancy in 0.0, 1.0:  # many programs write 0 for every atom
        found = farm.System.read(write(occupancy), periodic=True)
        assert found.symbols == ("Na", "Cl", "Si", "C", "Cl")
    with pytest.raises(farm.InputError, match="partly occupied"):
        farm.System.read(write(0.5), periodic=True)
