"""The answer and the methods, in words."""

from collections.abc import Iterator

from drivers.common.isotopes.levels import level_sentences
from drivers.rate.analysis import REFERENCE
from farm.report.sentences import against_temperature, amount, listed, subject, table_of
from farm.runs.results import Description
from farm.runs.stored import Stored

_METHODS = {
    "harmonic": "",
    "parabolic": " Far above the crossover temperature, tunnelling was taken to be that through a "
    "parabolic barrier.",
    "instanton": " Tunnelling was added by the ring-polymer instanton (Richardson and Althorpe, "
    "2009), extrapolated to infinitely many beads, in the form that holds at any temperature "
    "(Lawrence, 2024).",
    "rpmd": " The final rates are those of ring-polymer molecular dynamics (Craig and "
    "Manolopoulos, 2005): the centroid's free energy by umbrella integration, times the flux of "
    "trajectories from the top. Isotope effects came from "
    "thermodynamic integration over the mass.",
}


def _isotope_sentences(run: Stored) -> Iterator[str]:
    results = run.results
    for name in table_of(run).get("isotopes", {}):
        if (key := f"kie_{name}") in results:
            yield f"The kinetic isotope effect of {name} is {against_temperature(run, key)}."
        if f"kie_per_path_{name}" in results:
            factor = results["paths"].value / results[f"paths_{name}"].value
            yield f"That includes a factor of {factor:g}, from the number of equivalent paths."


def _of_what(run: Stored, key: str) -> str:
    if "reaction" not in run.results:
        return f"of {subject(run)}"
    change = run.results["reaction"].value
    if run.results[key].unit == "1/s":
        return f"at which {subject(run)} {change}"
    return f"of the collision that {change}, by way of {subject(run)},"


def _answers(run: Stored) -> Iterator[str]:
    results = run.results
    key = "rate" if "rate" in results else "rate_harmonic"
    what = "The rate" if key == "rate" else "The harmonic rate"
    yield f"{what} {_of_what(run, key)} is {against_temperature(run, key)}."
    if "over_harmonic" in results:
        yield f"Its ratio to the harmonic rate is {against_temperature(run, 'over_harmonic')}."
    yield from _isotope_sentences(run)
    yield (
        f"The barrier is {results['barrier'].value:.4g} {results['barrier'].unit}, and tunnelling "
        f"takes over below {results['crossover_temperature'].value:.3g} "
        f"{results['crossover_temperature'].unit}."
    ).replace(" natural", "")
    splittings = [
        amount(result) + name.replace("splitting_", " with ").replace("splitting", "")
        for name, result in results.items()
        if name.startswith("splitting")
    ]
    if splittings:
        yield f"The tunnelling splitting is {listed(splittings)}."
    if "conformers" in results:
        below, above = results["conformers"].value
        yield f"The rate is over {below} of the reactant's conformers and {above} of the saddle's."
    if results[key].unit == "1/s":
        yield "The rate is the limit at high pressure."
    yield from level_sentences(run)


def _tables(run: Stored) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    results = run.results
    rows = []
    for name in "", *table_of(run).get("isotopes", {}):
        suffix = name and f"_{name}"
        if paths := results.get(f"paths{suffix}"):
            *below, above = results[f"symmetry_numbers{suffix}"].value
            rows.append([name or "none", f"{paths.value:g}", listed(below), str(above)])
    if rows:
        head = ["substitution", "paths", "symmetry number of the reactants", "of the saddle point"]
        yield "Equivalent paths", head, rows
    if "arrhenius_a" in results:
        keys = "arrhenius_a", "arrhenius_n", "arrhenius_energy", "arrhenius_misfit"
        row = [f"{results[key].value:.4g} {results[key].unit}".strip() for key in keys]
        title = f"For a kinetic model: k = A (T / {REFERENCE} K)^n exp(-Ea / RT)"
        yield title, ["A", "n", "Ea", "largest miss"], [row]


def describe(run: Stored) -> Description:
    method = table_of(run).get("method", "instanton").strip().lower()
    methods = (
        "The saddle point was verified to have one imaginary frequency, and was followed down to "
        "the reactant and the product. Transition-state rates were computed for harmonic "
        "vibrations and rigid rotors, with isotope effects after Bigeleisen and Mayer (1947)."
    )
    method = "parabolic" if "tunnelling" in run.results else method
    methods += _METHODS[method]
    if "beads" in run.results:
        methods += f" The ring polymers had {listed(run.results['beads'].value)} beads."
    if "guide" in run.summary["job"] and method in ("instanton", "rpmd"):
        methods += (
            " The paths lay on a guide, and the engine's energies on them corrected the rate."
        )
    return Description([*_answers(run)], methods, method == "rpmd", [*_tables(run)])
