"""The answer and the methods, in words."""

import itertools

from farm.report.sentences import amount, at_temperature, listed, subject, table_of
from farm.runs.results import Description
from farm.runs.stored import Stored


def _against_temperature(run: Stored, name: str) -> str:
    temperatures = run.results["temperatures"]
    places = [
        at_temperature(f"{temperature:g} K" if temperatures.unit == "K" else temperature)
        for temperature in temperatures.value
    ]
    indices = range(len(places)) if len(places) <= 4 else (0, len(places) - 1)
    return listed([f"{amount(run.results[name], index)} {places[index]}" for index in indices])


def describe(run: Stored) -> Description:
    table = table_of(run)
    answers = []
    isotopes = {
        key.strip().capitalize(): isotope for key, isotope in table.get("substitute", {}).items()
    }
    for name in itertools.takewhile(lambda key: key != "temperatures", run.results):
        if (element := name.removeprefix("ln_beta_")) != name:
            isotope = isotopes.get(element, f"the substituted {element}")
            what = f"1000 ln beta of {isotope} in {subject(run)}"
        else:
            what = f"The clumping of the pair {name.removeprefix('clumped_')}"
        answers.append(f"{what} is {_against_temperature(run, name)}.")
    methods = (
        f"Reduced partition function ratios of {subject(run)} were computed as their harmonic "
        "values (Bigeleisen and Mayer, 1947) plus an anharmonic part. That came from "
        "thermodynamic integration over the mass (Marsalek et al., 2014), by fourth-order "
        "path-integral molecular dynamics (Takahashi and Imada, 1984) with a Langevin thermostat "
        "(Ceriotti et al., 2010). The results were extrapolated in the number of beads and in the "
        "time step, and their error bars include the uncertainty of that."
    )
    if "guide" in run.summary["job"]:
        methods += " The paths moved on a guide, and some were reweighted to correct its averages."
    return Description(answers, methods)
