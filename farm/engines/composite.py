"""Composite methods in Psi4's spelling, such as "MP2/cc-pV[TQ]Z + D:CCSD(T)/cc-pVDZ".

The first stage is Hartree-Fock in its largest basis, plus its correlation energy. Each later stage
adds the difference between its method and the one before. Two bases in brackets are extrapolated.
"""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from farm.engines.methods import WAVEFUNCTIONS, Method

_CARDINALS = {"d": 2, "t": 3, "q": 4, **{str(number): number for number in range(2, 9)}}
_BETWEEN_STAGES = re.compile(r"\s+\+\s*|\+\s*(?=d\s*:|[^/+]+/)")  # and not the + of 6-31+G*
_STAGE = re.compile(r"(?:d\s*:)?\s*([^/]+?)\s*/\s*([^/]+)")
_BRACKETS = re.compile(r"(.*)\[(.*)\](.*)")
_DECAY = 1.63  # of the Hartree-Fock energy's error, for each cardinal number (Halkier et al., 1999)


class CompositeTerm(NamedTuple):
    weight: float
    method: str
    basis: str


def cardinal_of(basis: str) -> int | None:
    """2 for a double-zeta basis, and so on, if its name says so."""
    if found := re.search(r"v\(?([dtq5-8])(?:\+d\))?z|def2-(?:ma-)?([stq])z?v", basis.lower()):
        return _CARDINALS[found[1] or found[2].replace("s", "d")]
    return None


def _extrapolated(basis: str, is_correlation: bool) -> list[tuple[float, str]]:
    """The weight of each basis. A correlation energy's error is 1 / X^3 (Helgaker et al., 1997)."""
    if not (found := _BRACKETS.fullmatch(basis)):
        return [(1.0, basis)]
    before, letters, after = found.groups()
    letters = re.sub("[ ,]", "", letters)
    numbers = [_CARDINALS.get(letter, 0) for letter in letters]
    if len(numbers) != 2 or not numbers[0] or numbers[1] != numbers[0] + 1:
        raise ValueError(f"'{basis}' must name two successive bases, such as cc-pV[TQ]Z")
    small, large = (x**-3.0 if is_correlation else math.exp(-_DECAY * x) for x in numbers)
    names = [before + "dtq5678"[number - 2] + after for number in numbers]
    return [(large / (large - small), names[0]), (small / (small - large), names[1])]


def terms_of(text: str) -> list[CompositeTerm]:
    """The single calculations whose weighted sum it is. Raises ValueError."""
    weights: dict[tuple[str, str], float] = defaultdict(float)
    before = ""
    for stage in _BETWEEN_STAGES.split(text.strip().lower()):
        if not (found := _STAGE.fullmatch(stage.strip())):
            raise ValueError(f"'{stage.strip()}' is not METHOD/BASIS, as in MP2/cc-pV[TQ]Z")
        method, basis = found.groups()
        level = Method.of(method)
        if not before and "[" not in basis:
            weights[method, basis] += 1.0
        elif level.base not in WAVEFUNCTIONS or level.dispersion:
            raise ValueError(
                f"{method} cannot be extrapolated or be a correction; HF, MP2, CCSD and CCSD(T) "
                'can. For any other sum, write name = "sum"'
            )
        elif not before and level.base == "hf":
            for weight, name in _extrapolated(basis, is_correlation=False):
                weights[method, name] += weight
        else:
            bases = _extrapolated(basis, is_correlation=True)
            lower = _lower_method(before, method)
            weights[lower, bases[-1][1]] += 0.0 if before else 1.0
            for weight, name in bases:
                weights[method, name] += weight
                weights[lower, name] -= weight
        before = method
    return [CompositeTerm(weight, *pair) for pair, weight in weights.items() if abs(weight) > 1e-12]


def _lower_method(before: str, method: str) -> str:
    """What a stage corrects. That is density-fitted if the stage is, so that errors cancel."""
    level = Method.of(method)
    base = Method.of(before).base if before else "hf"
    if base not in WAVEFUNCTIONS[: WAVEFUNCTIONS.index(level.base)]:
        raise ValueError(
            f"each stage must improve on the one before, and {method} follows {before}"
        )
    return f"{'df-' * level.is_fitted}{'u' * (level.reference == 'u')}{base}"
