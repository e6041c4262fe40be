"""From a method as it was typed to Psi4's name for it, with the meaning that it has on PySCF."""

from __future__ import annotations

import re
import shutil
from importlib.util import find_spec
from typing import Any

import psi4

from farm.child.calculator import Refusal

WAVEFUNCTIONS = ("hf", "mp2", "ccsd", "ccsd(t)")

# Functionals that Psi4 lacks, or has another meaning for.
_DEFINITIONS: dict[str, dict[str, Any]] = {
    "svwn5": {"x_functionals": {"LDA_X": {}}, "c_functionals": {"LDA_C_VWN": {}}},
    "svwn3": {"x_functionals": {"LDA_X": {}}, "c_functionals": {"LDA_C_VWN_RPA": {}}},
    "lcwpbe": {"xc_functionals": {"HYB_GGA_XC_LC_WPBE": {}}},  # Psi4's has a later exchange hole
    "tpss0": {  # Psi4's is TPSSh
        "x_functionals": {"MGGA_X_TPSS": {"alpha": 0.75}},
        "x_hf": {"alpha": 0.25},
        "c_functionals": {"MGGA_C_TPSS": {}},
    },
}
# These were fitted together with their dispersion term, and Psi4 knows that of one spelling only.
_REFITTED = {
    ("wb97x", "d3zero"): "wb97x-d3",
    ("wb97x", "d3bj"): "wb97x-d3bj",
    ("wb97x", "d4"): "wb97x-d3bj",
}
# Psi4's parameters for these dispersion terms are not those of the dftd3 and dftd4 libraries.
_OTHER_PARAMETERS = r"tpss0d.*|b972d3zero.*|mn15d3bj.*|.*d42b"
_WRONG_IN_1_3 = "x1b95", "xb1k"


def _letters(name: str) -> str:
    return re.sub(r"[-_()]", "", name)


def _check_library(kind: str | None, typed: str) -> None:
    library = "dftd4" if kind == "d4" else "dftd3" if kind and kind != "d2" else None
    is_found = library and (find_spec(library) or shutil.which(library))
    # Psi4 learns of its D4 functionals from a file that it cannot read without tomli.
    if library and not (is_found and (kind != "d4" or "pbe-d4" in psi4.driver.dft.functionals)):
        raise Refusal(
            f"method: for '{typed}', Psi4 needs {library}; install {library}-python and tomli from "
            "conda-forge beside it, or use PySCF"
        )


def _spellings(level: dict[str, Any]) -> list[str]:
    base = _letters(level["base"])
    kind = level["dispersion"]
    if kind == "d2":
        return [base + "d2", base + "d"]
    if kind == "d4":
        return [base + ("d4" if level["has_three_body"] else "d42b")]
    return [base + (kind or "") + ("atm" if level["has_three_body"] else "")]


def _defined(name: str, functional: dict[str, Any], dispersion_of: dict[str, Any] | None) -> str:
    """Teach Psi4 a functional, which takes its dispersion term from another of Psi4's."""
    name = f"pesfarm-{name}"
    parts = {key: value for key, value in functional.items() if key not in ("alias", "dispersion")}
    parts["name"] = name
    if dispersion_of:  # Psi4 finds the parameters by that one's name
        parts.update(name=dispersion_of["name"], dispersion=dict(dispersion_of["dispersion"]))
        if functional.get("dispersion", {}).get("nlc") is False:  # it takes the place of VV10
            parts["dispersion"]["nlc"] = False
    psi4.driver.dft.functionals[name] = parts
    for task in "energy", "gradient":
        psi4.driver.procedures[task][name] = psi4.driver.procedures[task]["hf"]
    return name


def name_of(level: dict[str, Any], typed: str) -> str:
    """`level` has the fields of a Method."""
    base = _letters(level["base"])
    kind = level["dispersion"]
    if level["base"] in WAVEFUNCTIONS and not kind:
        return str(level["base"])
    if base in _WRONG_IN_1_3 and psi4.__version__.startswith("1.3"):
        raise Refusal(f"method: Psi4 {psi4.__version__} has '{typed}' off by hartrees; use PySCF")
    if base in _DEFINITIONS and not kind:
        return _defined(base, _DEFINITIONS[base], None)
    _check_library(kind, typed)
    functionals = psi4.driver.dft.functionals
    spellings = _spellings(level)
    if re.fullmatch(_OTHER_PARAMETERS, spellings[0]):
        raise Refusal(
            f"method: Psi4 has other dispersion parameters for '{typed}' than their authors' "
            "library; write another of -D3(0), -D3(BJ) and -D4, or use PySCF"
        )
    known = {_letters(name): name for name in functionals}
    name = next((known[spelling] for spelling in spellings if spelling in known), None)
    definition = _DEFINITIONS.get(base) or functionals.get(_REFITTED.get((base, kind)))
    if name is None or (definition is None and (base, kind) in _REFITTED):
        raise Refusal(
            f"method: '{typed}' is not one that we run on Psi4 {psi4.__version__}; write HF, MP2, "
            "CCSD, CCSD(T), or a functional such as PBE0 or B3LYP-D3(BJ)"
        )
    return _defined(name, definition, functionals[name]) if definition else str(name)
