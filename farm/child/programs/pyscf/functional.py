"""From a functional's name to what PySCF computes, with every part that the name stands for."""

from __future__ import annotations

import contextlib
import re
from typing import Any, NamedTuple

from farm.child.calculator import Refusal
from farm.child.programs.pyscf.dispersion import Dispersion

# The SCF's functional, and the share of MP2 correlation that is added on its orbitals.
_DOUBLE_HYBRIDS = {
    "b2plyp": ("0.53*HF + 0.47*B88, 0.73*LYP", 0.27),
    "b2gpplyp": ("0.65*HF + 0.35*B88, 0.64*LYP", 0.36),
    "pbe0dh": ("0.5*HF + 0.5*PBE, 0.875*PBE", 0.125),
    "pbe02": ("0.793701*HF + 0.206299*PBE, 0.5*PBE", 0.5),
    "pbeqidh": ("0.693361*HF + 0.306639*PBE, 0.666667*PBE", 0.333333),
}
# Functionals that PySCF lacks, or builds on another local correlation than libxc and Psi4 do.
_DEFINITIONS = {
    "svwn5": "lda_x,lda_c_vwn",
    "svwn3": "lda_x,lda_c_vwn_rpa",
    **{name: f"hyb_gga_xc_{name}" for name in ("mpw3lyp", "mpw3pw", "revb3lyp")},
}
# These were fitted together with a dispersion term, and so are not the plain functional plus that.
# Each has libxc's name for the rest, and the name that the dispersion's parameters go by.
_REFITTED = {
    ("wb97x", "d2"): ("hyb_gga_xc_wb97x_d", "wb97x"),
    ("wb97x", "d3zero"): ("hyb_gga_xc_wb97x_d3", "wb97x"),
    **{
        ("b97", kind): ("gga_xc_b97_d", "b97d")
        for kind in ("d2", "d3zero", "d3bj", "d3mzero", "d3mbj", "d4")
    },
    **{
        (name, kind): (f"{name}_v", name)
        for name in ("wb97x", "wb97m", "b97m")
        for kind in ("d3bj", "d4")
    },
}
# libxc's functionals that are only a part of what their names stand for.
_INCOMPLETE = re.compile(r"(WB97X|B97|SSB|OTPSS|OPBE|OPWLYP|OBLYP)_D3?$|_3C$|CF22D|COACH|RVV10")


class Functional(NamedTuple):
    xc: str | None = None  # None for Hartree-Fock
    dispersion: Dispersion | None = None
    mp2_share: float = 0.0
    drops_vv10: bool = False  # the dispersion term takes its place


def _terms(functional: str) -> list[float]:
    from pyscf.dft import libxc

    exchange, parts = libxc.parse_xc(functional)
    return [exchange[0], *(factor for _, factor in parts)]


def _subtracts(functional: str) -> bool | None:
    """To PySCF, pbe0-2 is PBE0 less libxc's functional number 2. None for an unknown name."""
    with contextlib.suppress(KeyError, ValueError, NotImplementedError):
        return bool(re.fullmatch(r"\w+(-\w+)+", functional)) and min(_terms(functional)) < 0
    return None


def functional_of(level: dict[str, Any]) -> Functional:
    """`level` has the fields of a Method."""
    name = level["base"]
    kind = level["dispersion"]
    letters = re.sub("[-_]", "", name)
    dispersion = Dispersion(kind, letters, level["has_three_body"]) if kind else None
    if name in ("hf", "mp2", "ccsd", "ccsd(t)"):
        return Functional(None, dispersion)
    if letters in _DOUBLE_HYBRIDS:
        xc, share = _DOUBLE_HYBRIDS[letters]
        return Functional(xc, dispersion, share)
    if letters in _DEFINITIONS:
        return Functional(_DEFINITIONS[letters], dispersion)
    if level.get("is_double_hybrid"):
        raise Refusal(
            f"method: PySCF has no '{name}'; use Psi4, or one of the double hybrids B2PLYP, "
            "B2GP-PLYP, PBE0-DH, PBE0-2 and PBE-QIDH"
        )
    if (letters, kind) in _REFITTED:
        xc, parameters = _REFITTED[letters, kind]
        kind = "chg" if (letters, kind) == ("wb97x", "d2") else kind
        dispersion = Dispersion(kind, parameters, level["has_three_body"])
        return Functional(xc, dispersion, drops_vv10=xc.endswith("_v"))
    if "-" in name and _subtracts(name) is not False:
        with contextlib.suppress(KeyError, ValueError):  # libxc's own names have underscores
            _terms(name.replace("-", "_"))
            name = name.replace("-", "_")
    if dispersion and kind == "d4":  # its library knows the names with their hyphens
        dispersion = dispersion._replace(functional=name.replace("_", "-"))
    return Functional(name, dispersion)


def _libxc_names(xc: str) -> list[str]:
    from pyscf.dft import libxc

    numbers = {number for number, _ in libxc.parse_xc(xc)[1]}
    return [
        name for name, number in libxc.available_libxc_functionals().items() if number in numbers
    ]


def _is_incomplete(xc: str) -> bool:
    """Whether it needs a dispersion term that libxc does not hold."""
    return any(map(_INCOMPLETE.search, _libxc_names(xc)))


def _is_half(xc: str) -> bool:
    """Whether a short name, which does not say so, stands for a functional without correlation."""
    kinds = {kind for name in _libxc_names(xc) for kind in re.findall("_(X|C|XC|K)(?:_|$)", name)}
    is_short = re.fullmatch(r"\w+", xc) and not re.search("(lda|gga)_[xc](_|$)", xc)
    return bool(is_short and kinds in ({"X"}, {"K"}))


def check(field: Any, functional: Functional, typed: str) -> None:
    """Refuse a functional that PySCF lacks, would misread, or would compute only a part of."""
    try:
        if field._numint.libxc.needs_laplacian(field.xc):
            raise NotImplementedError("it needs the density's Laplacian")
        if _subtracts(field.xc):
            raise ValueError("it would read the hyphen as a minus sign")
        if _is_half(field.xc):
            raise ValueError(f"it has no correlation; if that is meant, write '{field.xc},'")
        if field.do_disp():
            field.get_dispersion()
        elif not functional.dispersion and field.disp is None and _is_incomplete(field.xc):
            raise ValueError("it would leave out the functional's dispersion term")
        if functional.dispersion and (field.do_disp() or field.do_nlc()):
            raise ValueError("it would count the dispersion twice")
    except (KeyError, ValueError, NotImplementedError, RuntimeError) as error:
        raise Refusal(
            f"method: PySCF cannot use '{typed}' ({error}); write HF, MP2, CCSD, CCSD(T), or a "
            "functional such as PBE0 or B3LYP-D3(BJ)"
        ) from None
