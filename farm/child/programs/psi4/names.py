"""From a method as it was typed to Psi4's name for it."""

from __future__ import annotations

import re
import shutil
from importlib.util import find_spec
from typing import Any

import psi4

from farm.child.calculator import Refusal

WAVEFUNCTIONS = ("hf", "mp2", "ccsd", "ccsd(t)")


def _letters(name: str) -> str:
    return re.sub(r"[-_()]", "", name)


def name_of(level: dict[str, Any], typed: str) -> str:
    """`level` has the fields of a Method."""
    base, kind = level["base"], level["dispersion"]
    if base in WAVEFUNCTIONS and not kind:
        return str(base)
    library = "dftd4" if kind == "d4" else "dftd3" if kind and kind != "d2" else None
    procedures = psi4.driver.procedures["energy"]
    is_found = library and (find_spec(library) or shutil.which(library))
    # Psi4 learns of its D4 functionals from a file that it cannot read without tomli.
    if library and not (is_found and (kind != "d4" or "pbe-d4" in procedures)):
        raise Refusal(
            f"method: for '{typed}', Psi4 needs {library}; install {library}-python and tomli from "
            "conda-forge beside it, or use PySCF"
        )
    spellings = [base]
    if kind == "d2":
        spellings = [base + "d2", base + "d"]
    elif kind == "d4":
        spellings = [base + ("d4" if level["has_three_body"] else "d42b")]
    elif kind:
        spellings = [base + kind + ("atm" if level["has_three_body"] else "")]
    functionals = [name for name in procedures if procedures[name] is procedures["hf"]]
    if typed in functionals:
        return typed
    known = {_letters(name): name for name in functionals}
    for spelling in map(_letters, spellings):
        if spelling in known:
            return str(known[spelling])
    raise Refusal(
        f"method: '{typed}' is not one that we run on Psi4 {psi4.__version__}; write HF, MP2, "
        "CCSD, CCSD(T), or a functional such as PBE0 or B3LYP-D3(BJ)"
    )
