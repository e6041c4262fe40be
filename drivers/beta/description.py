"""The answer and the methods, in words."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from drivers.beta.regions import NEARER_WALL
from drivers.beta.settings import BetaSettings
from farm.report.sentences import amount, at_temperature, listed, subject, table_of, wall_sentences
from farm.report.wording import number_text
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


def _wall_sentences(run: Stored) -> list[str]:
    width = table_of(run).get("wall_width", BetaSettings.model_fields["wall_width"].default)
    shifts = [
        f"{name.removeprefix('wall_shift_')} by {_against_temperature(run, name)}"
        for name in run.results
        if name.startswith("wall_shift_")
    ]
    nearer = f"Moving that in by {NEARER_WALL * width:g} would change {listed(shifts or [''])}."
    return wall_sentences(run) + ([nearer] if shifts else [])


def _cell(value: float, error: float = np.nan) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.2f}" if np.isnan(error) else number_text(float(value), float(error))


def _conformer_tables(run: Stored) -> Iterator[tuple[str, Sequence[str], list[list[str]]]]:
    """A conformer that the runs hardly visit has only its harmonic values."""
    if "conformers" not in run.results:
        return
    tables = run.data.get("conformers", {}).values()
    for temperature, found in zip(run.results["temperatures"].value, tables, strict=False):
        head = ["", "kcal/mol", "images"]
        head += ["-".join(map(str, atoms)) for atoms in found["torsion_atoms"]] + ["share (%)"]
        head += [part for name in found["targets"] for part in (name, "harmonic")]
        rows = []
        for at, energy in enumerate(found["energies"]):
            row = [str(at + 1), f"{energy:.2f}", f"{found['images'][at]:g}"]
            row += [f"{angle:z.0f}\N{DEGREE SIGN}" for angle in found["torsions"][at]]
            row.append(_cell(100 * found["shares"][at], 100 * found["share_errors"][at] or np.nan))
            for target in found["targets"].values():
                row += (
                    _cell(target["value"][at], target["error"][at]),
                    _cell(target["harmonic"][at]),
                )
            rows.append(row)
        yield f"Conformers at {temperature:g} K", head, rows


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
    if conformers := run.results.get("conformers"):
        answers.append(f"That is for the equilibrium mixture of its {conformers.value} conformers.")
    elif table.get("conformers", "").strip().lower() == "given":
        answers.append("That is for the given conformer alone.")
    answers += _wall_sentences(run)
    methods = (
        f"Reduced partition function ratios of {subject(run)} were computed as their harmonic "
        "values (Bigeleisen and Mayer, 1947) plus an anharmonic part. That came from "
        "thermodynamic integration over the mass (Marsalek et al., 2014), by fourth-order "
        "path-integral molecular dynamics (Takahashi and Imada, 1984) with a Langevin thermostat "
        "(Ceriotti et al., 2010). The results were extrapolated in the number of beads and in the "
        "time step, and their error bars include the uncertainty of that."
    )
    if conformers:
        methods += (
            f" The {conformers.value} conformers were found by a systematic search. Monte Carlo "
            "moves turned the ring polymers between them, and those with other rings or pyramids "
            "were weighted by their harmonic free energies."
        )
    if "harmonic_in_cell" in next(iter(run.data.get("targets", {}).values()), ()):
        methods += (
            " The harmonic part was taken to the infinite crystal by Fourier interpolation of the "
            "force constants."
        )
    if "guide" in run.summary["job"]:
        methods += " The paths moved on a guide, and some were reweighted to correct its averages."
    return Description(answers, methods, tables=[*_conformer_tables(run)])
