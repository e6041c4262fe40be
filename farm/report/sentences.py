"""A run in whole sentences: its answer, whether that has converged, and its methods."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from farm.basics import advice, plugins
from farm.basics.errors import counted
from farm.basics.warning_entries import TRUST
from farm.report.wording import number_text
from farm.runs.driver import Driver
from farm.runs.results import Description, Value
from farm.runs.stored import Stored

_VERDICTS = {
    "No": "This result should not be trusted",
    "Not yet": "This result has not converged yet",
    "In part": "This result comes with a caveat",
}
_BESIDE_THE_ANSWER = "guide_", "training_points", "s_squared_range"  # which may come before it
_UNITS = {
    "natural": "in natural units",
    "1/s": "per second",
    "1/ps": "per ps",
    "1/cm": "per cm",
    "cm3/molecule/s": "cm3 per molecule per second",
}
_SPINS = {2: "doublet", 3: "triplet", 4: "quartet", 5: "quintet", 6: "sextet", 7: "septet"}
_PROGRAMS = {"pyscf": "PySCF (Sun et al., 2020)", "psi4": "Psi4 (Smith et al., 2020)"}
_SURFACES = {
    "learned": "a linear atomic cluster expansion (Drautz, 2019; Kovács et al., 2021)",
    "forcefield": "a fitted force field (Iftimie et al., 2000)",
    "imls": "an interpolating moving least-squares surface (Guo et al., 2004)",
    "qtip4pf": "the q-TIP4P/F model (Habershon et al., 2009)",
}


def driver_of(run: Stored) -> type[Driver[Any]]:
    name = run.summary["driver"]
    kind: type[Driver[Any]] = Driver
    return plugins.load("driver", name) if name in plugins.available("driver") else kind


def listed(items: Sequence[object]) -> str:
    """As in "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def amount(result: Value, index: int | None = None) -> str:
    """A result or one of its entries, with its error and its unit."""
    value, error, unit = result
    if index is not None:
        value = value[index]
        error = error and error[index]
    if value is None:
        return "not known"
    unit = _UNITS.get(unit, unit)
    return f"{number_text(value, error, is_plain=unit != 'hartree')} {unit}".strip()


def table_of(run: Stored) -> dict[str, Any]:
    """The driver's table, as the job wrote it."""
    return dict(run.summary["job"][run.summary["driver"]])


def ladder_of(run: Stored) -> list[dict[str, Any]]:
    """The tables of the job's ladder, as it wrote them."""
    given = run.summary["job"].get("ladder", [])
    return given if isinstance(given, list) else [given]


def count_of(run: Stored, key: str, noun: str, default: int = 0) -> str:
    """A whole number of the driver's table, which a job may have written as 1e5."""
    return counted(int(table_of(run).get(key, default)), noun)


def length_of(run: Stored, noun: str) -> str:
    """How long each walker ran, and how much of that was its equilibration."""
    steps = count_of(run, "steps", noun)
    if found := run.results.get("equilibration"):
        return f"{steps}, of which up to {found.value:,} were left out as equilibration"
    return f"{steps} after {count_of(run, 'equilibration', noun)} of equilibration"


def wall_sentences(run: Stored) -> list[str]:
    return [f"It is held by the wall {run.results['wall'].value}."] if "wall" in run.results else []


def subject(run: Stored) -> str:
    """The system's name, with any charge and spin."""
    name = str(run.summary["system"] or "the system")
    if (multiplicity := run.summary["multiplicity"] or 1) > 1:
        spin = _SPINS.get(multiplicity)
        name = f"{spin} {name}" if spin else f"{name} of multiplicity {multiplicity}"
    return f"a periodic cell of {name}" if run.summary["periodic"] else name


def at_temperature(temperature: object) -> str:
    return f"at {temperature}" if isinstance(temperature, str) else f"at kT = {temperature}"


def against_temperature(run: Stored, name: str) -> str:
    """A result at each of the run's temperatures, or at the first and the last of many."""
    temperatures = run.results["temperatures"]
    places = [
        at_temperature(f"{temperature:g} K" if temperatures.unit == "K" else temperature)
        for temperature in temperatures.value
    ]
    indices = range(len(places)) if len(places) <= 4 else (0, len(places) - 1)
    return listed([f"{amount(run.results[name], index)} {places[index]}" for index in indices])


def mean_sentences(run: Stored, in_words: Callable[[str], str] | None = None) -> list[str]:
    """Of the job's own coordinates. `in_words` words a result, where `amount` will not do."""
    in_words = in_words or (lambda name: amount(run.results[name]))
    names = [
        name for name in run.summary["job"].get("coordinates", {}) if f"mean_{name}" in run.results
    ]
    return [f"The mean of {name} is {in_words(f'mean_{name}')}." for name in names]


def description(run: Stored, driver: type[Driver[Any]]) -> Description:
    if all(name.startswith(_BESIDE_THE_ANSWER) for name in run.results):
        return Description(["There is no result yet."])
    found = driver.describe(run)
    name, first = next(iter(run.results.items()))
    return found._replace(answers=found.answers or [f"The result {name} is {amount(first)}."])


def verdict(run: Stored, described: Description) -> tuple[str, str]:
    """How far the result can be trusted, as one of the page of warnings' answers and in words."""
    if run.status != "finished":
        return "Not yet", f"This run is not finished: it is {run.status}."
    entries = [*map(advice.entry_of, run.warnings)]
    levels = {entry.level if entry else "In part" for entry in entries}
    if (worst := min(levels, key=TRUST.index, default="Yes")) in _VERDICTS:
        return worst, f"{_VERDICTS[worst]}: see the warning{'s' * (len(entries) > 1)} below."
    if described.is_sampled and any(result.error is not None for result in run.results.values()):
        return worst, "It has converged, by every check that a run makes. ± is one standard error."
    return worst, "It passed every check that a run makes."


def name_of_level(table: Mapping[str, Any]) -> str:
    """A short one, for a table or a plot."""
    name: str = table["name"].strip().lower()
    if name not in _PROGRAMS:
        return name
    basis = table.get("basis")
    return f"{table['method'].upper()}/{basis}" if isinstance(basis, str) else table["method"]


def _surface(table: Mapping[str, Any]) -> str:
    name = table["name"].strip().lower()
    method = table.get("method", "")
    if name == "sum":
        terms = [f"{term.get('weight', 1):g} times {_surface(term)}" for term in table["terms"]]
        return f"the sum of {listed(terms)}"
    if name in _PROGRAMS and "/" in method:
        return f"{method.strip()} in {_PROGRAMS[name]}"
    if name in _PROGRAMS:
        basis = table["basis"]
        if isinstance(basis, Mapping):
            basis = listed([f"{name} ({key})" for key, name in basis.items()])
        if solvent := table.get("solvent", ""):
            constant = "" if isinstance(solvent, str) else "dielectric constant "
            solvent = f", in a continuum of {constant}{solvent},"
        if name == "pyscf" and (functional := table.get("options", {}).get("xc")):
            method = f"{functional} (given as options.xc, for {method})"
        else:
            method = str(method).upper()
        return f"{method}/{basis}{solvent} in {_PROGRAMS[name]}"
    if name == "xtb":
        return f"{str(method or 'gfn2').upper().removesuffix('-XTB')}-xTB (Bannwarth et al., 2021)"
    if name == "socket":
        return f"{table['command'][0]}, through i-PI's socket protocol (Litman et al., 2024)"
    if name == "ase":
        return f"the ASE calculator {table['calculator']} (Larsen et al., 2017)"
    return _SURFACES.get(name) or f"the {table.get('function', name)} potential"


def methods(run: Stored, driver_methods: str) -> str:
    """A paragraph that a user can adapt for a paper."""
    job = run.summary["job"]
    versions = run.summary["versions"]
    parts = [driver_methods]
    if "engine" in job:
        source = run.summary["fitted_to"]
        of_fit = f", which was fitted to {_surface(source)}" if source else ""
        parts.append(f"The potential energy was that of {_surface(job['engine'])}{of_fit}.")
        if "guide" in job:
            points = run.results.get("training_points")
            totals = run.summary["totals"]
            fitted = f", fitted to {points.value:,} points of that potential" if points else ""
            if "file" in job["guide"]:
                fitted = ", which was fitted beforehand"
            cached = (
                f", and took {totals['cache_hits']:,} from a cache" if totals["cache_hits"] else ""
            )
            if ladder := ladder_of(run):
                lower = listed([*map(_surface, ladder)])
                fitted = f", fitted to {lower} and to the differences between the levels"
            parts.append(f"The guide was {_surface(job['guide'])}{fitted}.")
            parts.append(
                f"The run made {totals['computed']:,} evaluations of the potential{cached}."
            )
    if any(result.error is not None for result in run.results.values()):
        parts.append("Error bars are one standard error.")
    parts.append(f"The calculation was run with pesfarm {versions['pesfarm']}.")
    return " ".join(filter(None, parts))
