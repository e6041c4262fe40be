from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.jobs import python_engine, run, write_job
from support.points import hooh_points, write_with_ase
from support.programs import command

import farm
from drivers.common.guides.earlier import read_points
from farm.cache import tools
from farm.cache.store import Cache
from farm.chemistry.formats.labelled import Keys, read_labelled
from farm.chemistry.units import ANGSTROM, EV, KCAL_PER_MOL


def fit(data="train.xyz", out="run", **table):
    return run({"fit": {"data": data, "terms": 400} | table}, out)


def test_a_fit_reports_its_true_errors_and_serves_as_an_engine():
    write_with_ase("train.xyz", 70)
    write_with_ase("test.xyz", 30, seed=1, order=(1, 0, 3, 2))
    job = write_job(
        {"fit": {"data": ["train.xyz"], "test": "test.xyz", "points": 60, "terms": 400}}
    )
    assert "fitting" in command("check", job)
    command("run", job)
    found, engine = farm.load("job-run"), {"name": "learned", "file": "job-run/learned.h5"}
    again = run({"system": {"geometry": "test.xyz"}, "engine": engine, "evaluate": {}})
    errors = again.data["energies"] - hooh_points(30, seed=1)[1].energies + 4000 * EV
    assert found.results["energy_mae"].value == pytest.approx(
        1000 * np.abs(errors).mean() / EV, rel=0.01
    )
    assert found.results["force_rmse"].value < 10 and not found.warnings
    assert list(found.data["learning"]["points"]) == [7, 20, 60]
    assert "learning curve" in Path("job-run/report.html").read_text()


def test_run_folders_are_data():
    for seed, name in enumerate(["training", "test"]):
        table = {"system": {"geometry": str(write_with_ase(f"{name}.xyz", 30, seed))}}
        table |= {"engine": {"name": "xtb"}, "evaluate": {"gradients": True}}
        run(table, name, farm__check_gradient=False)
    results = fit("training", test="test").results
    assert results["points"].value == results["test_points"].value == 30
    assert results["force_rmse"].value < 30


def test_a_fit_does_not_depend_on_the_order_in_which_workers_filled_a_cache():
    write_with_ase("frames.xyz", 30)
    table = {"system": {"geometry": "frames.xyz"}, "engine": python_engine()}
    run(table | {"evaluate": {"gradients": True}}, "first", farm__check_gradient=False)
    stored = list(tools.contents(Path("first/cache")))
    with Cache(Path("reversed")) as cache:
        for context, record in stored[::-1]:
            cache.put(context, record)
    results = fit("first", "one").results
    assert results["points"].value + results["test_points"].value == 30
    assert results == fit("reversed", "other").results
    fit("reversed", "oldest", points=20)
    fitted = read_points(Path("oldest/learned.h5"), farm.System.read("hooh.xyz"))
    assert list(fitted.energies) == [record.energy for _, record in stored[:9:-1]]


def test_a_fit_is_extended_after_its_cache_has_grown():
    table = {"system": {"geometry": "frames.xyz"}, "engine": python_engine()}
    table |= {"evaluate": {"gradients": True}, "farm": {"cache": "cache", "check_gradient": False}}
    for seed, count, points in (0, 12, 10), (1, 100, 30):
        write_with_ase("frames.xyz", count, seed)
        run(table, f"evaluate{seed}")
        assert fit("cache", points=points).results["points"].value == points


@pytest.mark.parametrize(
    ("forces", "message"), [(-1.0, "sign"), (1 / ANGSTROM, "times that of the energy")]
)
def test_forces_that_are_not_the_energys_are_refused(forces, message):
    write_with_ase("train.xyz", 40, forces=forces)
    with pytest.raises(farm.InputError, match=message):
        fit()


def test_a_file_from_another_method_is_named():
    write_with_ase("train.xyz", 40)
    write_with_ase("other.xyz", 6, seed=1, shift=-4000.5)
    assert "other.xyz lie" in " ".join(fit(["train.xyz", "other.xyz"]).warnings)


def test_a_wrong_unit_of_both_brings_a_warning():
    write_with_ase("train.xyz", 40)
    assert "another unit" in fit(energy_unit="kcal/mol").warnings[-1]


@pytest.mark.parametrize(
    ("old", "new", "table", "message"),
    [
        ("energy=", "dft_energy=1 xtb_energy=", {}, "could each be the energy"),
        ("energy=", "u=", {}, "no energy="),
        ("", "", {"forces_key": "REF_forces"}, "no 'REF_forces'"),
        ("", "", {"points": 50}, "only 12 points"),
    ],
)
def test_what_is_ambiguous_is_named(old, new, table, message):
    path = write_with_ase("train.xyz", 12)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(farm.InputError, match=message):
        fit(**table)


def test_a_fit_that_would_take_hours_is_refused():
    job = {"system": {"geometry": "lithium-water.xyz", "charge": 1}, "engine": {"name": "xtb"}}
    pimc = {"temperature": "300 K", "beads": 4, "steps": 5}
    with pytest.raises(farm.InputError, match="ask for fewer"):
        run(job, guide={"name": "learned", "training_points": 50_000}, pimc=pimc)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    energy=st.sampled_from(["energy", "Energy", "REF_energy", "dft_energy", "TotEnergy"]),
    forces=st.sampled_from(["forces", "force", "REF_forces", "gradient"]),
    unit=st.sampled_from([("", EV), ("energy_unit=kcal/mol", KCAL_PER_MOL)]),
    quote=st.sampled_from(["", '"']),
    before=st.sampled_from([("", ""), (":Z:I:1", "1"), (":velo:R:3", "7 8 9")]),
    numbers=st.lists(st.floats(-1e4, 1e4), min_size=7, max_size=7),
)
def test_the_keys_and_units_of_other_programs(energy, forces, unit, quote, before, numbers):
    rows = [
        f"H 0 0 {z} {before[1]} {' '.join(map(repr, numbers[k : k + 3]))}"
        for z, k in ((0, 1), (0.8, 4))
    ]
    properties = f"Properties=species:S:1:pos:R:3{before[0]}:{forces}:R:3"
    comment = f"{energy}={quote}{numbers[0]!r}{quote} {properties} {unit[0]}"
    Path("one.xyz").write_text("\n".join(["2", comment, *rows]))
    (found,) = read_labelled(Path("one.xyz"), Keys(), [])
    sign = 1 if forces == "gradient" else -1
    assert found.energy == pytest.approx(numbers[0] * unit[1])
    assert found.gradient.ravel() == pytest.approx(
        sign * np.array(numbers[1:]) * unit[1] / ANGSTROM
    )


def test_a_finished_fit_is_not_replaced_by_another():
    write_with_ase("train.xyz", 20)
    found, surface = fit(terms=100), Path("run/learned.h5").read_bytes()
    assert "converged" not in command("status", "run")
    with pytest.raises(farm.InputError, match=r"fit\.terms .* has changed"):
        fit(terms=110)
    assert Path("run/learned.h5").read_bytes() == surface
    assert fit(terms=100).results == found.results
