"""Which results of an earlier pesfarm still hold. No other code knows of earlier faults.

A calculator's revision is part of its cache key, and is raised whenever a mended fault changes any
of its results. An earlier revision's results are then served only where a rule below vouches for
them. A rule sees what the cache stores of a job, and says no when in doubt.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

from ase.data import atomic_numbers

from farm.child.programs.stated import lowest_multiplicity, stated_in
from farm.engines.methods import Method

Description = Mapping[str, Any]  # the engine, its version and options, and the molecule

LATEST = 3  # all calculators count in one sequence, so that a run can note where it began
_CHANGED_CORES = {11, *range(19, 29), *range(37, 47), *range(55, 119)}  # atomic numbers
_SHALLOW_CORES = {3, 4, 12, 13, 14, 15}  # which may lie above a heavy atom's correlated shells
_REDEFINED = {
    "pyscf": r"(svwn5|mpw3lyp|mpw3pw|revb3lyp)(d.*)?",  # "svwn5" is what "lda" now means
    "psi4": r"(lcwpbe|tpss0)(d.*)?|wb97xd4|b972d3zero|mn15d3bj|x1b95|xb1k",
}
_NEEDS_MORE_THAN_LIBXC = "b97|ssb|otpss|opbe|opwlyp|oblyp|3c|cf22d|coach|rvv10"
_NEEDS_A_FINE_GRID = (
    r"scan|tpss|m0[568]|m11|mn1|b95|wb97|b97m|mgga|ms\d|mvs|pkzb|vsxc|thcth|-hcth|bmk|dldf|b[16]k"
)
_HARMLESS_IN_PSI4 = r"dft_\w+_points|\w_convergence|maxiter|guess|scf_type"


def _is_closed_shell(job: Description) -> bool:
    return bool(job["multiplicity"] == 1)


def _names(job: Description) -> list[str]:
    """The method, and a functional that takes its place."""
    return [job["options"]["method"], str(job["options"]["options"].get("xc", "")).lower()]


def _core_is_unchanged(job: Description) -> bool:
    numbers = {atomic_numbers[symbol] for symbol in job["symbols"]}
    heavy = {number for number in numbers if number > 18}
    may_cross = heavy and len(heavy | (numbers & _SHALLOW_CORES)) > 1
    is_by_default = job["options"].get("frozen_core") is True
    return not (is_by_default and (numbers & _CHANGED_CORES or may_cross))


def _names_are_unchanged(job: Description) -> bool:
    levels = map(Method.of, _names(job))
    spellings = [re.sub("[-_]", "", level.base) + (level.dispersion or "") for level in levels]
    return not any(re.fullmatch(_REDEFINED[job["engine"]], spelling) for spelling in spellings)


def _pyscf_1(job: Description) -> bool:
    has_molecule_options = any(key.startswith("mol") for key in job["options"]["options"])
    lacked_a_term = any(re.search(_NEEDS_MORE_THAN_LIBXC, name) for name in _names(job))
    return _is_closed_shell(job) and not has_molecule_options and not lacked_a_term


def _pyscf_2(job: Description) -> bool:
    level = Method.of(job["options"]["method"])
    is_unrestricted = level.reference == "u" or "broken_symmetry" in job["options"]
    had_a_wrong_gradient = (
        level.base == "ccsd(t)"
        and (is_unrestricted or not _is_closed_shell(job))
        and [*map(int, re.findall(r"\d+", job["version"]))] < [2, 15]
    )
    return _core_is_unchanged(job) and _names_are_unchanged(job) and not had_a_wrong_gradient


def _psi4_1(job: Description) -> bool:
    options = job["options"]
    level = Method.of(job["options"]["method"])
    return (
        _is_closed_shell(job)
        and (level.reference != "u" or "broken_symmetry" in options)
        and not (level.is_double_hybrid and options.get("frozen_core"))
        and not re.search(_NEEDS_A_FINE_GRID, level.base)
        and all(re.fullmatch(_HARMLESS_IN_PSI4, key) for key in options["options"])
    )


def _psi4_2(job: Description) -> bool:
    options = job["options"]
    stayed_restricted = "broken_symmetry" in options and (
        options["method"] == "hf"  # which is also the key of "rhf"
        or Method.of(options["method"]).reference == "r"
        or str(options["options"].get("reference", "")).lower().startswith("r")
    )
    lacked_the_refit = re.fullmatch(r"u?wb97x.?d3(?!(bj|\(bj\))?$).+", options["method"])
    was_misread = stayed_restricted or lacked_the_refit
    return _core_is_unchanged(job) and _names_are_unchanged(job) and not was_misread


def _ase_2(job: Description) -> bool:
    """There was no charge or spin to drop, or the calculator's options stated it."""
    stated = {statement.word: statement.value for statement in stated_in(job["options"]["options"])}
    lowest = lowest_multiplicity(job["symbols"], job["charge"], is_periodic="cell" in job)
    multiplicity = stated.get("multiplicity") or 1 + (stated.get("unpaired") or lowest - 1)
    return bool((stated.get("charge", 0), multiplicity) == (job["charge"], job["multiplicity"]))


def _socket_2(job: Description) -> bool:
    """The program needs nothing that it was not given then."""
    names = " ".join(job["options"]["command"])
    return "dialect" not in job["options"] and not re.search(r"\b(cp2k|lmp|lammps)", names)


# For each calculator: the revisions that were replaced, and which of their results the next kept.
_KEPT: dict[str, dict[int, Callable[[Description], bool]]] = {
    "pyscf": {1: _pyscf_1, 2: _pyscf_2},
    "psi4": {1: _psi4_1, 2: _psi4_2},
    "ase": {2: _ase_2},
    "socket": {2: _socket_2},
}


def revision_of(engine: str) -> int:
    """Today's. It is 1 for a calculator whose results have never changed."""
    return max(_KEPT.get(engine, ()), default=0) + 1


def oldest_sound(job: Description) -> int:
    """The first revision whose results for this job are those of today."""
    rules = _KEPT.get(job.get("engine", ""), {})
    return max((old for old, was_kept in rules.items() if not was_kept(job)), default=0) + 1


def is_sound(stored: Description) -> bool:
    """Whether the results that a cache holds under this description are right."""
    return bool(stored.get("revision", 1) >= oldest_sound(stored))
