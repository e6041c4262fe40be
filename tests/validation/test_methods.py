"""Methods as chemists type them, on PySCF and on both versions of Psi4."""

import pytest
from support.engines import RADICAL, ab_initio, both_derivatives, single_point

import farm

pytestmark = pytest.mark.validate

# In hartree. The programs have different grids, fitting bases and cavity meshes.
EXACT, GRID, FITTED, CAVITY = 2e-7, 3e-5, 3e-4, 5e-4
DIMER, TABLE = "water-dimer.xyz", {"O": "6-31+G", "H": "STO-3G"}
SPELLINGS = [
    ("HF", DIMER, {}, EXACT),
    ("RHF", DIMER, {"basis": TABLE}, EXACT),
    ("UHF", RADICAL, {}, EXACT),
    ("ROHF", RADICAL, {}, EXACT),
    ("HF-D3(BJ)", DIMER, {}, EXACT),
    ("MP2", DIMER, {"density_fit": False}, EXACT),
    ("UMP2", RADICAL, {"density_fit": False}, EXACT),
    ("RI-MP2", DIMER, {"basis": "cc-pVDZ"}, EXACT),
    ("DF-MP2", RADICAL, {"basis": "cc-pVDZ"}, EXACT),
    ("CCSD", "water.xyz", {}, EXACT),
    ("CCSD(T)", "water.xyz", {}, EXACT),
    ("ccsd(t)", "water.xyz", {"frozen_core": False}, EXACT),
    ("UCCSD(T)", RADICAL, {}, EXACT),
    ("B3LYP", DIMER, {}, GRID),
    ("UB3LYP", RADICAL, {}, GRID),
    ("B3LYP-D3(BJ)", DIMER, {}, GRID),
    ("b3lyp-d3bj", RADICAL, {}, GRID),
    ("B3LYP-D3", DIMER, {}, GRID),
    ("B3LYP-D3(0)", DIMER, {}, GRID),
    ("B3LYP-GD3BJ", DIMER, {}, GRID),
    ("PBE-D3M(BJ)", DIMER, {}, GRID),
    ("PBE-D2", DIMER, {}, GRID),
    ("pbe0-d4", DIMER, {}, GRID),
    ("PBE1PBE", DIMER, {}, GRID),
    ("revPBE0-D3(BJ)", DIMER, {}, GRID),
    ("CAM-B3LYP-D3(BJ)", DIMER, {}, GRID),
    ("wB97X-D", DIMER, {}, GRID),
    ("ωB97XD", "water.xyz", {}, GRID),
    ("wB97X-D3", DIMER, {}, GRID),
    ("wB97X-D3(BJ)", DIMER, {}, GRID),
    ("B97-D", DIMER, {}, GRID),
    ("B97-D3(BJ)", DIMER, {}, GRID),
    ("B97-3c", "water.xyz", {"basis": "def2-mTZVP"}, GRID),
    ("HF", "water.xyz", {"basis": "DZP-Dunning"}, EXACT),
    ("M06-2X", "water.xyz", {}, GRID),
    ("r2SCAN-D4", "water.xyz", {}, GRID),
    ("B2PLYP", "water.xyz", {"basis": "cc-pVDZ", "density_fit": True}, GRID),
    ("B2PLYP-D3(BJ)", DIMER, {}, FITTED),
    ("PBE0-DH", "water.xyz", {}, FITTED),
    ("HF", "water.xyz", {"solvent": "water"}, CAVITY),
    ("PBE0", "water.xyz", {"solvent": "THF"}, CAVITY),
    ("MP2", "water.xyz", {"solvent": "water"}, CAVITY),
]
IDS = [f"{method}{''.join(f' {key}' for key in more)}" for method, _, more, _ in SPELLINGS]


@pytest.mark.parametrize(("method", "system", "more", "tolerance"), SPELLINGS, ids=IDS)
def test_the_programs_agree(method, system, more, tolerance):
    ours = single_point(system, ab_initio("pyscf", method, **more)).energy
    current = single_point(system, ab_initio("current-psi4", method, **more)).energy
    print(f"\n{method}: {ours:.7f}; Psi4 differs by {current - ours:.1e}", end="")
    assert current == pytest.approx(ours, abs=tolerance)
    try:
        old = single_point(system, ab_initio("psi4", method, **more)).energy
    except farm.InputError as error:
        print(f"; its old version refuses: {error}")
        assert "use PySCF" in str(error) or "write " in str(error)
    else:
        print(f", and its old version by {old - ours:.1e}")
        assert old == pytest.approx(ours, abs=tolerance)


@pytest.mark.parametrize("name", ["pyscf", "current-psi4"])
@pytest.mark.parametrize(
    ("method", "system", "more"),
    [
        ("ROHF", RADICAL, {}),
        ("RI-MP2", "water.xyz", {}),
        ("CCSD", "water.xyz", {}),
        ("CCSD", RADICAL, {}),
        ("CCSD(T)", "water.xyz", {}),
        ("CCSD(T)", RADICAL, {}),
        ("CCSD(T)", "water.xyz", {"frozen_core": False}),
        ("HF-D3(BJ)", DIMER, {"basis": TABLE}),
        ("B97-D", DIMER, {"basis": "sto-3g"}),
        ("wB97X-D", DIMER, {"basis": "sto-3g"}),
        ("pbe0-d4", DIMER, {"basis": "sto-3g"}),
        ("wB97X-D4", DIMER, {"basis": "sto-3g"}),
        ("LC-wPBE", "water.xyz", {"basis": "sto-3g"}),
        ("TPSS0", "water.xyz", {"basis": "sto-3g"}),
        ("r2scan", "water.xyz", {}),
        ("B2PLYP", "water.xyz", {}),
        ("HF", "water.xyz", {"solvent": "water"}),
        ("PBE", RADICAL, {"solvent": "water", "basis": "sto-3g"}),
    ],
)
def test_the_gradient_is_the_derivative_of_the_energy(name, method, system, more):
    # The short-range PBE exchange of libxc has steps of 1e-8 hartree, which a long step straddles.
    step = 1e-4 if method == "LC-wPBE" else 1e-3
    stated, numerical = both_derivatives(system, ab_initio(name, method, **more), step)
    print(f"\n{name} {method} {more}: {stated - numerical:.1e}")
    is_without_grid_response = name != "pyscf" and not any(w in method for w in ("HF", "MP", "CC"))
    assert stated == pytest.approx(numerical, abs=1e-4 if is_without_grid_response else 5e-6)
