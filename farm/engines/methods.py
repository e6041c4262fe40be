"""A level of theory as chemists write it, such as "B3LYP-D3(BJ)", "RI-MP2" or "UCCSD(T)"."""

import re
from typing import NamedTuple

WAVEFUNCTIONS = ("hf", "mp2", "ccsd", "ccsd(t)")
_SYNONYMS = {"scf": "hf", "lda": "svwn5", "pbe1pbe": "pbe0", "pbepbe": "pbe", "tpsstpss": "tpss"}
# Names that mean different things in different programs, and the spellings that do not.
_AMBIGUOUS = {
    r"u?(s-?vwn|lsda?)": "SVWN5 (as in ORCA and PySCF) or SVWN3 (as in Gaussian and Psi4)",
    r"u?b97[-_ ]?g?d3([-_ ]?(atm|abc|2b))?": "B97-D3(BJ) (as in Gaussian and ORCA) or B97-D3(0)",
    r"u?zlp": "LDA_XC_ZLP, on PySCF. Psi4 takes the name for a meta-GGA",
}
_DOUBLE_HYBRID = re.compile(r"b2-?(gp-?)?plyp|pbe0-?(2|dh)$|pbe-?qidh|(core-)?dsd-|pwpb95|ptpss")
_DISPERSION = re.compile(r"[-+_ ]g?(d(?:2|3|4)?)((?:[-_ (]?(?:m|bj|zero|0|atm|abc|2b)\)?)*)$")
_DAMPINGS = {
    "d": "d2",
    "d2": "d2",
    **dict.fromkeys(("d3", "d30", "d3zero"), "d3zero"),
    "d3bj": "d3bj",
    **dict.fromkeys(("d3m", "d3m0", "d3mzero"), "d3mzero"),
    **dict.fromkeys(("d3mbj", "d3bjm"), "d3mbj"),
    **dict.fromkeys(("d4", "d4bj"), "d4"),
}
# Functionals whose dispersion term is often written with no hyphen, as Gaussian does.
_FUSED = re.compile(r"(w?b97[xm]?)(d(?:[234].*)?)")


def _plain(text: str) -> str:
    name = text.strip().lower().replace("\N{GREEK SMALL LETTER OMEGA}", "w")
    name = re.sub("[\N{HYPHEN}-\N{EM DASH}\N{MINUS SIGN}]", "-", name)
    return re.sub(r"^(hyb_)?m?gga_xc_(?=w?b97)", "", name)


def check_unambiguous(text: str) -> None:
    """Raises ValueError."""
    for name in re.sub("^(ri|df)-", "", _plain(text)), Method.of(text).base:
        for pattern, spellings in _AMBIGUOUS.items():
            if re.fullmatch(pattern, name):
                raise ValueError(f"programs disagree on what '{text}' means; write {spellings}")


class Method(NamedTuple):
    """The parts of a name. Each program finds the functional among its own."""

    base: str  # "hf", "mp2", "ccsd", "ccsd(t)" or a functional
    reference: str | None = None  # "r", "u" or "ro", if the name says which
    is_fitted: bool = False  # the name asks for density fitting
    dispersion: str | None = None  # "d2", "d3zero", "d3bj", "d3mzero", "d3mbj" or "d4"
    has_three_body: bool = False  # the Axilrod-Teller-Muto term of the dispersion

    @classmethod
    def of(cls, text: str) -> "Method":
        name = _plain(text)
        if fused := _FUSED.fullmatch(name):
            name = "-".join(fused.groups())
        dispersion = None
        has_three_body = False
        if suffix := _DISPERSION.search(name):
            words = re.sub(r"[-_ ()]", "", suffix[1] + suffix[2])
            if dispersion := _DAMPINGS.get(re.sub("atm|abc|2b", "", words)):
                name = name[: suffix.start()]
                is_asked = "atm" in words or "abc" in words
                has_three_body = is_asked or (dispersion == "d4" and "2b" not in words)
        is_fitted = name.startswith(("ri-", "df-", "rimp2", "dfmp2"))
        if is_fitted:
            name = name[2:].removeprefix("-")
        reference = None
        for prefix in ("ro", "r", "u"):
            rest = name.removeprefix(prefix).removeprefix("hf-" if "hf-" in name else "-")
            # Many functionals begin with an r, and none with a u.
            if name.startswith(prefix) and (rest in WAVEFUNCTIONS or prefix == "u"):
                reference = prefix
                name = rest
                break
        name = _SYNONYMS.get(name, name)
        return cls(name, reference, is_fitted, dispersion, has_three_body)

    @property
    def is_double_hybrid(self) -> bool:
        return _DOUBLE_HYBRID.match(self.base) is not None

    @property
    def is_correlated(self) -> bool:
        """Whether it uses the virtual orbitals, so that there is a core to freeze."""
        return self.base in WAVEFUNCTIONS[1:] or self.is_double_hybrid
