"""The answer and the methods, in words."""

from drivers.common.isotopes.elements import element_sentences
from drivers.common.isotopes.exchange import substitution_sentences
from drivers.common.isotopes.levels import level_sentences
from farm.chemistry.elements import is_element
from farm.report.sentences import against_temperature, amount, ladder_of, subject, table_of
from farm.runs.results import Description
from farm.runs.stored import Stored


def describe(run: Stored) -> Description:
    results = run.results
    is_optimised = table_of(run).get("optimize", True)
    answers = (
        substitution_sentences(run, results["delta_a"], "harmonic ") if "delta_a" in results else []
    )
    answers += [
        f"The harmonic 1000 ln beta of the substituted {name.removeprefix('ln_beta_')} in "
        f"{subject(run)} is {against_temperature(run, name)}."
        for name in results
        if is_element(name.removeprefix("ln_beta_"))
    ]
    answers += element_sentences(run)
    zero_point = f"The harmonic zero-point energy of {subject(run)} is "
    zero_point += amount(results["zero_point_energy"])
    if frequencies := results["frequencies"].value:
        unit = results["frequencies"].unit.replace("1/cm", "per cm").replace("natural", "")
        zero_point += (
            f", with frequencies from {frequencies[0]:.5g} to {frequencies[-1]:.5g} {unit}"
        )
    point = "saddle point" if frequencies and frequencies[0] < 0 else "minimum"
    where = f"at the nearest {point}" if is_optimised else "at the given geometry"
    answers += [f"{zero_point.strip()}.", f"Its energy {where} is {amount(results['energy'])}."]
    methods = (
        f"The Hessian of {subject(run)} was computed {where}, by central differences of gradients."
    )
    if ladder_of(run):
        answers += level_sentences(run)
        methods = (
            f"The Hessian of {subject(run)} was computed {where}, by central differences of a "
            "cheaper level's gradients, and of the energy's difference from that level."
        )
    return Description(answers, methods)
