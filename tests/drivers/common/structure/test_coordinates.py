import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.jobs import pimd_job, run

import farm
from drivers.common.structure.coordinates import dihedral_warnings, evaluate, margin, unit_of
from farm.inputs.expressions import assemble, parse
from farm.runs.job_file import load_job

SYSTEM = farm.System("CHHHH", np.random.default_rng(0).normal(0, 2, (5, 3)))
ATOMS = SYSTEM.to_atoms()


def value(text):
    return evaluate(assemble([parse(text, SYSTEM, {})]), SYSTEM.positions)[0]


def test_internal_coordinates_agree_with_ase():
    assert value("distance(1, 3)") == pytest.approx(ATOMS.get_distance(0, 2))
    assert value("angle(2, 1, 3)") == pytest.approx(ATOMS.get_angle(1, 0, 2))
    assert value("dihedral(2, 1, 3, 5)") % 360 == pytest.approx(ATOMS.get_dihedral(1, 0, 2, 4))


_FORMS = ["({} + {})", "{} - {}", "{} * -{}", "min({}, {}, 4)", "max({}, abs({}))", "{} / 4 + {}"]
_sums = st.recursive(
    st.integers(1, 9).map(str),
    lambda inner: st.builds(str.format, st.sampled_from(_FORMS), inner, inner),
    max_leaves=8,
)


@given(_sums, _sums, _sums)
def test_arithmetic_and_conditions_agree_with_python(a, b, c):
    assert value(a) == pytest.approx(eval(a))
    text = f"{a} < {b} + 0.001 < 7.01 or not {c} > 2.001 and {a} > 3.001"
    code = assemble([parse(text, SYSTEM, {}, condition=True)])
    assert (margin(code, SYSTEM.positions) > 0) == eval(text)


@pytest.mark.parametrize(
    "text", ["__import__('os')", "(1).real", "[1]", "distance(1, 1)", "1 < 2", "-" * 500 + "1"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError):
        value(text)


@given(st.lists(st.sampled_from([*"()+-*/,.<12 \0'", "distance", "min", "x", "e9"])).map("".join))
def test_any_text_is_compiled_or_refused(text):
    with contextlib.suppress(ValueError):
        assert isinstance(value(text), float)


def test_a_comment_ends_with_its_line():
    assert value("1  # one\n + 2  # two") == 3


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("(distance(1, 2) + distance(1, 3)) / 2", "angstrom"),
        ("-0.5 * angle(2, 1, 3) + 7", "degree"),
        ("distance(1, 2) / 0.529177", ""),
        ("angle(2, 1, 3) * 3.14159 / 180", ""),
        ("2 / distance(1, 2)", ""),
    ],
)
def test_a_coordinate_in_another_unit_is_given_none(text, unit):
    assert unit_of(load_job(pimd_job() | {"coordinates": {"q": text}}), "q") == unit


def peroxide(y):
    """It is nearly trans, on the side that the sign of y gives."""
    Path("a.xyz").write_text(f"4\n\nH 0.95 0 -0.17\nO 0 0 0\nO 0 0 1.45\nH -0.95 {y} 1.62\n")
    coordinates = {"twist": "dihedral(1, 2, 3, 4)", "size": "abs(twist)"}
    return {"system": {"geometry": "a.xyz"}, "engine": {"name": "hooh"}, "coordinates": coordinates}


WARM = {"temperature": "500 K"}
SAMPLERS = {
    "mc": {"temperature": "300 K", "steps": 40_000},
    "pimc": WARM | {"beads": 4, "steps": 8000},
    "pimd": WARM | {"beads": 4, "timestep": "0.4 fs", "steps": 20_000, "quiet_every": 0},
    "qct": WARM
    | {"initial": "classical", "trajectories": 60, "timestep": "0.4 fs", "duration": "100 fs"},
}


@pytest.mark.parametrize("y", [0.1, -0.1])
@pytest.mark.parametrize("driver", SAMPLERS)
def test_a_dihedral_that_swings_through_trans_has_its_mean_there(driver, y):
    found = run(peroxide(y) | {driver: SAMPLERS[driver]})
    twist = found.results["mean_twist"]
    assert twist.error < 20
    assert twist.value == pytest.approx(np.copysign(180, y), abs=4 * twist.error)  # by symmetry
    assert 100 < found.results["mean_size"].value < 150
    assert not any("dihedral-jumps" in warning for warning in found.warnings)


def test_a_dihedral_that_comes_near_the_end_of_its_range_brings_a_warning():
    job = load_job(peroxide(0.1) | {"pimc": SAMPLERS["pimc"]})
    cis = job.system.positions.copy()
    cis[3, 0] *= -1
    (warning,) = dihedral_warnings(job, [job.system.positions, cis])
    assert "near 0 degrees" in warning and "mean_twist" in warning
