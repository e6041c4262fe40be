"""Reading the name of a method. `make validate` runs a long table of them on the programs."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.engines import RADICAL, ab_initio, single_point

from farm.engines.methods import Method

SUFFIXES = {
    "": (None, False),
    "-D3": ("d3zero", False),
    "-D3(0)": ("d3zero", False),
    "-D3(BJ)": ("d3bj", False),
    "-d3bj": ("d3bj", False),
    " D3BJ": ("d3bj", False),
    "\N{EN DASH}GD3BJ": ("d3bj", False),
    "-D3(BJ)-ATM": ("d3bj", True),
    "-D3M(BJ)": ("d3mbj", False),
    "-D4": ("d4", True),
    "-D": ("d2", False),
}


@given(
    st.sampled_from(["", "U"]),
    st.sampled_from(["B3LYP", "PBE0", "revPBE", "r2SCAN", "M06-2X", "CAM-B3LYP", "wB97X", "HF"]),
    st.sampled_from(list(SUFFIXES)),
    st.sampled_from([str, str.lower, str.upper]),
)
def test_the_parts_of_a_name_are_found_in_any_case(prefix, base, suffix, case):
    expected = Method(base.lower(), prefix.lower() or None, False, *SUFFIXES[suffix])
    assert Method.of(case(prefix + base + suffix)) == expected


@given(st.text("bdfhimoprsu0234-_() ", max_size=14))
def test_no_letter_of_an_unknown_name_is_lost(text):
    """Unless it went into another part, so that a typing mistake cannot become a method."""
    method = Method.of(text)
    if method == Method(method.base):
        assert method.base == text.strip()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("RI-MP2", Method("mp2", is_fitted=True)),
        ("DF-UMP2", Method("mp2", "u", True)),
        ("ROHF", Method("hf", "ro")),
        ("UCCSD(T)", Method("ccsd(t)", "u")),
        ("ωB97XD", Method("wb97x", dispersion="d2")),
        ("PBE1PBE", Method("pbe0")),
        ("PBE0-DH", Method("pbe0-dh")),
    ],
)
def test_other_names(text, expected):
    assert Method.of(text) == expected


@pytest.mark.slow_for(
    "water.xyz-wB97X-D4-more3-3e-05",
    "system2-ROHF-more2-2e-07",
    "water-dimer.xyz-HF-D3(BJ)-more0-2e-07",
)
@pytest.mark.parametrize(
    ("system", "method", "more", "tolerance"),
    [
        ("water-dimer.xyz", "HF-D3(BJ)", {}, 2e-7),
        ("water.xyz", "RI-MP2", {"basis": "cc-pVDZ"}, 2e-7),
        (RADICAL, "ROHF", {}, 2e-7),
        ("water.xyz", "wB97X-D4", {"basis": "sto-3g"}, 3e-5),
        ("water.xyz", "LC-wPBE", {"basis": "sto-3g"}, 3e-5),
    ],
)
def test_the_programs_agree(system, method, more, tolerance):
    pyscf, psi4 = (
        single_point(system, ab_initio(name, method, **more)).energy
        for name in ("pyscf", "current-psi4")
    )
    assert pyscf == pytest.approx(psi4, abs=tolerance)
