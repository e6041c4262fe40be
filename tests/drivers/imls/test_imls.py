import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from support.jobs import python_engine, run
from support.programs import command

import farm
from farm.chemistry import units
from farm.engines.imls import file
from farm.engines.imls.space import Space


def hooh(**imls):
    usual = {"points": 150, "max_energy": "40 kcal/mol", "test_points": 60, "batch": 45}
    return {"system": {"geometry": "hooh.xyz"}, "engine": {"name": "hooh"}, "imls": usual | imls}


def on_surface(path="run/surface.h5", geometry="hooh.xyz", **tables):
    return {"system": {"geometry": geometry}, "engine": {"name": "imls", "file": path}, **tables}


def test_a_surface_grows_within_its_budget_and_serves_other_drivers():
    grown = run(hooh())
    assert grown.summary["farm"]["computed"] == 150 + 60
    assert grown.results["rms_energy"].value < 1
    saved = file.load(Path("run/surface.h5"))
    assert np.mean(saved.energies < 1.25 * 40 * units.KCAL_PER_MOL) > 0.9
    assert "report.html" in command("report", "run")
    qct = {"trajectories": 4, "initial": "microcanonical", "energy": "30 kcal/mol"}
    qct |= {
        "timestep": "0.1 fs",
        "duration": "100 fs",
        "integrator": "runge-kutta-gill",
        "sampling_steps": 500,
    }
    moved = run(on_surface(qct=qct), "moved")
    assert moved.results["energy_drift"].value < 1 and moved.warnings == []
    hot = run(on_surface(qct=qct | {"energy": "150 kcal/mol"}), "hot")
    assert any("extrapolates" in warning for warning in hot.warnings)
    assert run(on_surface(qct=qct | {"energy": "150 kcal/mol"}), "hot").warnings == hot.warnings
    with pytest.raises(farm.InputError, match="H O O H"):
        run(on_surface(geometry="water.xyz", evaluate={}), "other")


@pytest.mark.validate
def test_an_extended_surface_equals_one_grown_at_once_and_gradients_help():
    small = {"points": 60, "test_points": 20, "batch": 20}
    run(hooh(**small), imls__points=50)
    extended, whole = run(hooh(**small)), run(hooh(**small), "whole")
    assert extended.results == whole.results
    better = run(hooh(**small, gradients=True), "better")
    assert better.results["rms_energy"].value < whole.results["rms_energy"].value / 2


def test_even_a_small_surface_has_data_out_to_its_limits():
    run(hooh(points=50, max_energy="85 kcal/mol", limits="distance(2, 3) < 3.3", test_points=0))
    positions = file.load(Path("run/surface.h5")).surface.samples.positions / units.ANGSTROM
    assert 3 < np.linalg.norm(positions[:, 1] - positions[:, 2], axis=1).max() < 3.3


def test_a_zeroth_order_surface_goes_into_the_file(here):
    job = hooh(points=70, basis="paper", coordinates="inverse-distance", adaptive=False)
    plain = run(job, "plain").results["rms_energy"].value
    guided = run(job, guide={"name": "hooh", "couplings": False})
    assert guided.results["rms_energy"].value < plain / 2
    shutil.move("run/surface.h5", "kept.h5")
    saved = file.load(Path("kept.h5"))
    samples = saved.surface.samples
    high = saved.energies > 10 * units.KCAL_PER_MOL
    assert np.abs(saved.energies - samples.energies)[high].min() > units.KCAL_PER_MOL
    with farm.Farm(farm.System.read("hooh.xyz"), on_surface("kept.h5")["engine"]) as workers:
        energies = workers.evaluate(samples.positions[high]).energies
    assert len(energies) > 30 and energies == pytest.approx(saved.energies[high], abs=1e-6)


def test_earlier_data_are_a_start_unless_they_are_another_engines():
    table = {"points": 40, "max_energy": "20 kcal/mol", "test_points": 10, "gradients": True}
    job = {"system": {"geometry": "water.xyz"}, "engine": {"name": "xtb"}, "imls": table}
    job["farm"] = {"check_gradient": False}
    first = run(job)
    assert first.results["rms_energy"].value < 0.02
    assert first.results["minimum_energy"].value == pytest.approx(-5.0705, abs=1e-3)
    command("cache", "export", "run", "all.extxyz")
    for n, (source, count) in enumerate(
        {"run/surface.h5": 40, "run/cache": 50, "all.extxyz": 50}.items()
    ):
        again = run(job, f"again{n}", imls__data=source, imls__points=0, imls__test_points=0)
        cost = again.summary["farm"]
        assert again.results["points"].value == count and cost["requests"] - cost["checks"] == 1
    with pytest.raises(farm.InputError, match="not from this engine"):
        run(job, "wrong", imls__data="all.extxyz", engine=python_engine())


@pytest.mark.validate
def test_a_five_atom_molecule_stops_at_its_target():
    ase.io.write("acid.xyz", molecule("HCOOH"))
    table = {"points": 2000, "max_energy": "8 kcal/mol", "target_error": "1 kcal/mol", "batch": 50}
    found = run(
        {"system": {"geometry": "acid.xyz"}, "engine": {"name": "xtb"}, "imls": table},
        imls__test_points=30,
    )
    assert found.results["points"].value < 600
    assert found.results["rms_energy"].value < 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": 5}, "at least"),
        ({"coordinates": ["distance(1, 2)"]}, "do not fix the shape"),
        ({"coordinates": "valance"}, "did you mean 'valence'"),
        ({"limits": "distance(2, 3) < 1"}, "imls.limits"),
        ({"data": "hooh.xyz"}, "no energy"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(farm.InputError, match=message):
        run(hooh(**changes))


def test_conformers_that_are_no_mirror_images_are_told_apart():
    def chain(sign):
        ends = [[-1.6, 0.3, 0.9], [1.6, 0.3, 0.9 * sign]]
        x = [ends[0], [-1.1, 0, 0], [0, 0.8, 0], [1.1, 0, 0], ends[1]]
        return farm.System("HOOOH", np.array(x) * units.ANGSTROM * [1, 1, 0.8])

    both = np.array([chain(1).positions, chain(-1).positions])
    space = Space.of(chain(1), "valence", True)
    assert np.abs(np.diff(space.measure(both)[0], axis=0)).max() > 0.1
    with pytest.raises(ValueError, match="conformers"):
        Space.of(chain(1), space.groups()[:-1], True)


def test_an_engine_that_fails_has_not_met_the_target():
    Path("few.py").write_text(
        "import pes\ncalls = []\ndef f(symbols, x):\n    calls.append(1)\n"
        "    assert len(calls) < 18 and not pes.os.path.exists(__file__ + '.dead')\n"
        "    if len(calls) == 17:\n        pes.os.mkdir(__file__ + '.dead')\n"
        "    return pes.morse(symbols, x)\n"
    )
    table = {"points": 21, "batch": 2, "max_energy": "20 kcal/mol", "target_error": "1 eV"}
    job = {
        "system": {"geometry": "water.xyz"},
        "engine": {"name": "python", "function": "few.py:f"},
    }
    job["farm"] = {"workers": 1, "retries": 0, "check_gradient": False}
    found = run(job, imls=table | {"test_points": 2})
    for words in ("not met target_error", "failed on 4 points", "failed on 2 test points"):
        assert any(words in warning for warning in found.warnings)
