"""Whatever a job asks for takes effect, or is refused with what to write instead."""

import pytest
from support.engines import ab_initio, diatomic, opened, single_point

import farm

HI = diatomic("HI", 1.609)
ALL_ELECTRON = {"mol": {"basis": {"H": "3-21G", "I": "3-21G"}}}


@pytest.mark.slow_for("b97-d", "wb97x-d")
@pytest.mark.parametrize(
    ("system", "engine", "energy", "tolerance"),
    [
        # The first two values are Psi4's, whose grid differs.
        ("water-dimer.xyz", ab_initio("pyscf", "wB97XD"), -152.739723, 2e-5),
        ("water-dimer.xyz", ab_initio("pyscf", "B97-D"), -152.703777, 2e-5),
        (
            "water.xyz",
            ab_initio("pyscf", "hf", "cc-pVDZ", options={"mol.basis": {"O": "aug-cc-pVDZ"}}),
            -76.040035,
            1e-6,
        ),
        (
            "water.xyz",
            ab_initio("psi4", "hf", {"O": "aug-cc-pVDZ", "H": "cc-pVDZ"}),
            -76.040035,
            1e-6,
        ),
        (HI, ab_initio("pyscf", "hf", "def2-SVP", options=ALL_ELECTRON), -6887.871, 1e-3),
        ("water.xyz", {"name": "xtb", "options": {"temperature": "300 K"}}, -5.070223, 1e-6),
        ("water.xyz", ab_initio("pyscf", "LDA", "sto-3g"), -74.73493, 1e-5),
        ("water.xyz", ab_initio("psi4", "LDA", "sto-3g"), -74.73493, 1e-5),
    ],
    ids=[
        "wb97x-d",
        "b97-d",
        "partial basis",
        "basis table",
        "core potential",
        "temperature",
        "LDA",
        "Psi4's LDA",
    ],
)
def test_it_takes_effect(system, engine, energy, tolerance):
    assert single_point(system, engine).energy == pytest.approx(energy, abs=tolerance)


@pytest.mark.parametrize(
    ("system", "engine", "advice"),
    [
        ("water.xyz", ab_initio("pyscf", "hf", options={"PCM": True}), 'write solvent = "water"'),
        ("water.xyz", ab_initio("pyscf", "hf", options={"x2c": True}), "is a function"),
        ("water.xyz", ab_initio("psi4", "mp2", options={"freeze_core": False}), "frozen_core ="),
        ("water.xyz", {"name": "xtb", "options": {"temperature": 300}}, 'write it as "300 K"'),
        ("water.xyz", ab_initio("pyscf", "hf", {"O": "cc-pVDZ"}), "none for H"),
        ("water.xyz", ab_initio("pyscf", "b97-3c"), 'write basis = "def2-mtzvp"'),
        ("water.xyz", ab_initio("pyscf", "MP2-D3"), "without the suffix"),
        ("water.xyz", ab_initio("pyscf", "hf", solvent="watter"), "did you mean 'water'"),
        ("water.xyz", ab_initio("psi4", "b3lyp-d4"), "install dftd4-python"),
        ("water.xyz", ab_initio("psi4", "hf", options={"scf_type": "none"}), "refuses"),
        (HI, ab_initio("pyscf", "hf", "3-21G", options={"mol.ecp": {"I": "def2-SVP"}}), "made for"),
        ("water.xyz", ab_initio("pyscf", "B97D3"), r"B97-D3\(BJ\).* or B97-D3\(0\)"),
        ("water.xyz", ab_initio("psi4", "SVWN"), "SVWN5.* or SVWN3"),
        ("water.xyz", ab_initio("pyscf", "pbe", options={"xc": "svwn"}), "SVWN5.* or SVWN3"),
        ("water.xyz", ab_initio("pyscf", "B88"), "has no correlation"),
        ("water.xyz", ab_initio("pyscf", "hf", "DZP"), "DZP-Dunning"),
        (diatomic("NO", 1.18), ab_initio("pyscf", "rhf"), "or rohf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_is_refused_before_any_work(system, engine, advice):
    with pytest.raises(farm.InputError, match=advice):
        opened(system, engine)


@pytest.mark.parametrize(
    ("engine", "derivative"),
    [
        (lambda: ab_initio("current-psi4", "r2scan"), 0.000406),
        (
            lambda: ab_initio("current-psi4", "hf", options={"ddx": True, "ddx_solvent": "water"}),
            0.032805,
        ),
    ],
    ids=["coarse grid", "solvent"],
)
@pytest.mark.validate
def test_psi4s_gradient_has_every_term(engine, derivative):
    """The derivatives are those of finite differences."""
    found = single_point("water.xyz", engine(), gradient=True, workers=2)
    assert found.gradient[0, 2] == pytest.approx(derivative, abs=3e-5)


@pytest.mark.slow
def test_a_double_hybrid_runs_on_both_programs():
    pyscf, psi4 = (
        single_point("water.xyz", ab_initio(name, "B2PLYP", "cc-pVDZ", density_fit=True)).energy
        for name in ("pyscf", "psi4")
    )
    assert pyscf == pytest.approx(psi4, abs=3e-5)
