"""The fractionation between two runs of `beta`: ln alpha = ln beta_1 - ln beta_2."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.common.isotopes.elements import bulk, volume_sentences
from drivers.common.isotopes.levels import error_left, level_names
from farm.basics.advice import explained
from farm.basics.arrays import Floats, Integers
from farm.basics.errors import InputError
from farm.runs.record import read_record
from farm.runs.results import Analysis, Value
from farm.runs.stored import Stored

Columns = tuple[Integers, Integers]  # of the temperatures that two runs share, in each


def level_of(run: Stored) -> dict[str, Any]:
    """The engine's settings with their defaults, however the job spelled them.

    A learned surface is at the level that it was fitted to.
    """
    physics = read_record(run.folder)["physics"]
    level = {key: value for key, value in physics.items() if key.startswith("engine.")}
    if fitted_to := run.summary["fitted_to"]:
        level = {"engine.file": fitted_to}
    return level | ({"beta.dboc": str(dboc).lower()} if (dboc := physics.get("beta.dboc")) else {})


def warnings_of_runs(runs: Sequence[Stored]) -> list[str]:
    return [*dict.fromkeys(f"{run.folder}: {text}" for run in runs for text in run.warnings)]


def check_isotopes(masses: tuple[float, float], others: tuple[float, float]) -> None:
    if not np.allclose(masses, others):
        raise InputError("the runs do not substitute the same isotopes, in the same direction")


def _check_one_level(first: Stored, second: Stored, is_allowed: bool) -> list[str]:
    one, two = level_of(first), level_of(second)
    if not (keys := sorted(key for key in one | two if one.get(key) != two.get(key))):
        return []
    text = f"levels of theory ({', '.join(keys)}), whose errors do not cancel in alpha"
    if not is_allowed:
        raise InputError(f"the runs are at different {text}. --mixed-levels takes them anyway")
    return [explained("unlike-runs", f"The runs are at different {text}.")]


def _substituted(run: Stored) -> dict[int, str]:
    """The element of each substituted atom, by its number."""
    atoms = run.data["atoms"]
    changed = np.flatnonzero(atoms["initial_masses"] != atoms["final_masses"])
    return {int(atom) + 1: atoms["symbols"][atom] for atom in changed}


def _element(runs: Sequence[Stored], element: str | None, numbers: Sequence[int]) -> str:
    named = {element.capitalize()} if element else set()
    for run, number in zip(runs, numbers, strict=True):
        if number and number not in _substituted(run):
            raise InputError(f"{run.folder} does not substitute an atom {number}")
        named |= {_substituted(run)[number]} if number else set()
    common = set.intersection(*({*_substituted(run).values()} for run in runs))
    if len(named) > 1:
        raise InputError(f"alpha is for one element, and not for {' and '.join(sorted(named))}")
    if not common or not named <= common:
        raise InputError(f"the runs do not both substitute {min(named, default='any one element')}")
    if len(named or common) > 1:
        raise InputError(
            f"both runs substitute {' and '.join(sorted(common))}; choose with --element"
        )
    return min(named or common)


def _series(run: Stored, element: str, number: int) -> tuple[Any, tuple[float, float]]:
    """Rows of the value, its error and the harmonic value, and then the two masses."""
    atoms = run.data["atoms"]
    keys = ("value", "error", "harmonic")
    atom = (number or min(n for n, symbol in _substituted(run).items() if symbol == element)) - 1
    rows = np.array([atoms[key][:, atom] for key in keys]) if number else bulk(run.data, element)
    return rows, (atoms["initial_masses"][atom], atoms["final_masses"][atom])


def _places(run: Stored, element: str, number: int) -> int:
    """How many atoms of a molecule may be the substituted one. It is 0 if that is not known."""
    if number:
        return int(run.data["atoms"].get("places", [0] * number)[number - 1])
    return int(run.data["targets"][f"ln_beta_{element}"].get("places", 0))


def _exponent(
    runs: Sequence[Stored], element: str, columns: Columns, logarithm: Floats, error: Floats
) -> dict[str, Value]:
    """The third isotope's ln alpha over the other's, if both runs have the same one."""
    one, two = (run.data["targets"].get(f"excess_{element}") for run in runs)
    if not (one and two and np.isclose(one["slope"], two["slope"])):
        return {}
    ratio = (one["value"][columns[0]] - two["value"][columns[1]]) / logarithm
    errors = [one["error"][columns[0]], two["error"][columns[1]], ratio * error]
    spread = np.linalg.norm(errors, axis=0) / np.abs(logarithm)
    return {"exponent": Value((one["slope"] + ratio).tolist(), spread.tolist())}


def _by_level(
    runs: Sequence[Stored], element: str, columns: Columns, logarithm: Floats
) -> dict[str, Value]:
    """Most of the error of a level cancels, so it is judged from the fractionation's own steps."""
    name = f"ln_beta_{element}_by_level"
    if name not in runs[0].results or level_names(runs[0]) != level_names(runs[1]):
        return {}
    (one, first_errors), (two, second_errors) = (
        np.array([found.value, found.error or np.zeros(np.shape(found.value))])[..., chosen]
        for found, chosen in zip((run.results[name] for run in runs), columns, strict=True)
    )
    errors = np.hypot(first_errors, second_errors)
    values = one - two + (logarithm - one[-1] + two[-1])  # which adds the part of unlike sites
    results = {"1000_ln_alpha_by_level": Value(values.tolist(), errors.tolist(), "per mil")}
    if share := runs[0].data.get("share_left"):
        results["level_error"] = Value(error_left(values, share).tolist(), None, "per mil")
    return results


def between_betas(
    first: Stored, second: Stored, element: str | None, atoms: Sequence[int] | None, mixed: bool
) -> Analysis:
    runs = (first, second)
    numbers = atoms or (0, 0)
    if len(numbers) != 2:
        raise InputError("give one atom's number for each of the two runs")
    warnings = _check_one_level(first, second, mixed)
    element = _element(runs, element, numbers)
    one, masses = _series(first, element, numbers[0])
    two, others = _series(second, element, numbers[1])
    check_isotopes(masses, others)
    temperatures = first.results["temperatures"]
    ratios = np.divide.outer(temperatures.value, second.data["temperatures"])
    here, there = np.nonzero(np.abs(ratios - 1) < 1e-9)
    if not len(here):
        raise InputError("the runs have no temperature in common")
    one, two = one[:, here], two[:, there]
    logarithm = one[0] - two[0]
    error = np.hypot(one[1], two[1])
    if first.folder.resolve() == second.folder.resolve():
        error *= one[1] != two[1]  # like sites share one path integral
        if not all(numbers):
            raise InputError("within one run, compare two sites, and not a site with its element")
    alpha = np.exp(logarithm / 1000)
    results = {
        "alpha": Value(alpha.tolist(), (alpha * error / 1000).tolist()),
        "1000_ln_alpha": Value(logarithm.tolist(), error.tolist(), "per mil"),
        "1000_ln_alpha_harmonic": Value((one[2] - two[2]).tolist(), None, "per mil"),
        "temperatures": temperatures._replace(value=np.take(temperatures.value, here).tolist()),
    }
    places = [_places(run, element, number) for run, number in zip(runs, numbers, strict=True)]
    if all(places):
        constant = alpha * places[0] / places[1]
        results["exchange_constant"] = Value(constant.tolist(), (constant * error / 1000).tolist())
    if not any(numbers):
        results |= _exponent(runs, element, (here, there), logarithm, error)
        results |= _by_level(runs, element, (here, there), logarithm)
    warnings += [explained("nuclear-volume", text) for text in volume_sentences([element])]
    return Analysis(results, [*warnings_of_runs(runs), *warnings])
