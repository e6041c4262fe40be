import contextlib
from pathlib import Path

import pytest
import scipy.constants
from hypothesis import given
from hypothesis import strategies as st
from support.jobs import pimd_job, write_job

import farm
from farm.chemistry import units
from farm.runs.job_file import load_job, parse_override


def checked(overrides):
    job = load_job(pimd_job(), overrides)
    return job.driver_type(job).job


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("pimd.beeds", 4, "pimd.beeds: unknown key; did you mean 'beads'"),
        ("pimd.temperature", 300, 'pimd.temperature: needs a unit: write it as "300 K"'),
        ("pimd.temperature", "-3 K", "pimd.temperature: must be positive"),
        ("pimd.timestep", "1 K", "pimd.timestep: 'K' is not a unit of time"),
        ("pimd.steps", True, "pimd.steps: expected a whole number"),
        ("pimd.thermostat", "langevan", "did you mean 'langevin'"),
        ("pimd.substitute", {"H": "O18"}, "not an isotope of H"),
        ("pimd.substitute", {"9": "D"}, "no atom 9"),
        ("pimd.wall", "distance(1, 2) > 5", "starting geometry does not meet"),
        ("engine.name", "pyscff", "did you mean 'pyscf'"),
        ("sytem.charge", 1, "did you mean 'system'"),
        ("system.charge", 1, "multiplicity 1 is impossible"),
        ("system.geometry", "absent.xyz", "cannot read .*absent.xyz"),
        ("harmonic", {}, "exactly one driver"),
        ("coordinates.r", "distance(1, 7)", "coordinates.r: there is no atom 7"),
        ("slurm.partition", "a\n#SBATCH --x", "one line"),
    ],
)
def test_an_error_names_the_key_and_the_remedy(key, value, message):
    with pytest.raises(farm.InputError, match=message):
        checked({key: value})


def test_no_break_spaces_from_a_web_page():
    path = Path(write_job(pimd_job()))
    path.write_text(path.read_text().replace(" ", "\N{NO-BREAK SPACE}"), encoding="utf-8")
    assert load_job(path).settings == load_job(pimd_job()).settings


_scalars = st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
_values = st.recursive(
    _scalars, lambda v: st.lists(v) | st.dictionaries(st.text(), v), max_leaves=4
)


@given(st.data(), _values)
def test_any_value_under_any_key_is_taken_or_refused(data, value):
    job = load_job(pimd_job())
    tables = {"pimd": job.settings, "engine": job.engine, "farm": job.farm, "slurm": job.slurm}
    keys = [f"{name}.{key}" for name, table in tables.items() for key in type(table).model_fields]
    with contextlib.suppress(farm.InputError):
        assert checked({data.draw(st.sampled_from([*keys, *job.tables])): value}).system.symbols


def test_a_job_file_from_windows_with_paths_relative_to_it(here, monkeypatch):
    path = here / write_job(pimd_job(temperature="300K", thermostat="Nose-Hoover"))
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    monkeypatch.chdir(here.parent)
    assert load_job(Path("work/job.toml")).settings.temperature == 300 * units.KELVIN


@pytest.mark.parametrize(
    ("text", "value"),
    [("a.b=3", 3), ("a.b=300 K", "300 K"), ("a.b=6-31G*", "6-31G*"), ('a.b={H="D"}', {"H": "D"})],
)
def test_overrides_are_toml_or_else_text(text, value):
    assert parse_override(text) == ("a.b", value)


def test_units_agree_with_scipy():
    table = {name: entry[0] for name, entry in scipy.constants.physical_constants.items()}
    joules = scipy.constants.calorie * 1000 / scipy.constants.N_A
    for text, dimension, expected in [
        ("1 K", "temperature", table["kelvin-hartree relationship"]),
        ("2fs", "time", 2e-15 / table["atomic unit of time"]),
        ("1 \N{ANGSTROM SIGN}", "length", 1e-10 / table["Bohr radius"]),
        ("1 KCAL/MOL", "energy", joules / table["Hartree energy"]),
        ("1 cm-1", "energy", 100 * table["inverse meter-hartree relationship"]),
    ]:
        assert units.parse(text, dimension) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("5", 300), ("1:30", 90), ("1:02:03", 3723), ("1-2", 93600), ("1-0:1", 86460), ("2 h", 7200)],
)
def test_slurm_times_read_as_sbatch_reads_them(text, seconds):
    assert checked({"slurm.time": text}).slurm.time == seconds


def test_a_key_that_needs_another_brings_a_warning():
    (note,) = checked({"pimd.respa": 3}).notes
    assert note.startswith('pimd.respa has no effect without thermostat = "nose-hoover"')
    assert not checked({"pimd.respa": 3, "pimd.thermostat": "nose-hoover"}).notes


GROWTH = {"points": 50, "max_energy": "20 kcal/mol", "terms": 9, "degree": 3}


@pytest.mark.parametrize(
    ("tables", "idle"),
    [
        ({"harmonic": {"temperature": "300 K"}}, ["harmonic.temperature"]),
        ({"harmonic": {"temperature": "300 K", "substitute": {"H": "D"}}}, []),
        ({"imls": GROWTH}, []),
        ({"imls": GROWTH | {"basis": "full"}}, ["imls.terms"]),
        ({"imls": GROWTH | {"basis": "paper"}}, ["imls.terms", "imls.degree"]),
        ({"harmonic": {}, "engine": {"name": "forcefield", "lone_pairs": False}}, []),
        (
            {"harmonic": {}, "engine": {"name": "forcefield", "file": "pes.py", "charges": [0]}},
            ["engine.charges"],
        ),
        (
            pimd_job() | {"guide": {"name": "forcefield", "file": "pes.py", "lone_pairs": False}},
            ["guide.lone_pairs"],
        ),
    ],
)
def test_a_key_that_another_overrides_brings_a_warning(tables, idle):
    job = load_job({key: pimd_job()[key] for key in ("system", "engine")} | tables)
    assert [note.partition(" has no effect ")[0] for note in job.notes] == idle
