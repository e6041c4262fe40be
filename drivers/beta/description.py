"""The answer and the methods, in words."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from drivers.beta.regions import NEARER_WALL
from drivers.beta.settings import BetaSettings
from drivers.common.isotopes.elements import element_sentences
from drivers.common.isotopes.levels import level_sentences
from farm.report.sentences import against_temperature, listed, subject, table_of, wall_sentences
from farm.report.wording import number_text
from farm.runs.results import Description
from farm.runs.stored import Stored

_NAMES = re.compile(
    r"(ln_beta|clumped|exponent|site_preference|delta)_(?!harmonic_|by_)(.+?)(?<!_by_level)"
)


def _wall_sentences(run: Stored) -> list[str]:
    width = table_of(run).get("wall_width", BetaSettings.model_fields["wall_width"].default)
    shifts = [
        f"{name.removeprefix('wall_shift_')} by {against_temperature(run, name)}"
        for name in run.results
        if name.startswith("wall_shift_")
    ]
    nearer = f"Moving that in by {NEARER_WALL * width:g} would change {listed(shifts or [''])}."
    return wall_sentences(run) + ([nearer] if shifts else [])


def _lengths_sentence(run: Stored) -> str:
    def span(key: str, digits: str) -> str:
        numbers = np.concatenate([record[key] for record in run.data["targets"].values()])
        return " to ".join(
            dict.fromkeys(f"{end:{digits}}" for end in (numbers.min(), numbers.max()))
        )

    unit = " fs" if run.results["temperatures"].unit == "K" else ""
    return (
        f" The main runs had {span('beads', ',')} beads and a time step of "
        f"{span('timestep', '.2g')}{unit}, and lasted {span('steps', ',')} steps for each result."
    )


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


def _two_sites(run: Stored, element: str) -> str:
    record = run.data.get("targets", {}).get(f"ln_beta_{element}", {})
    inner, outer = record.get("inner_and_outer", ("", ""))
    return f"the more central site, {element}{inner}, over {element}{outer}"


def _result_sentences(run: Stored) -> Iterator[str]:
    table = table_of(run)
    isotopes, thirds = (
        {key.strip().capitalize(): isotope for key, isotope in table.get(name, {}).items()}
        for name in ("substitute", "third_isotope")
    )
    for name in run.results:
        if not (found := _NAMES.fullmatch(name)):
            continue
        kind, key = found.groups()
        isotope = isotopes.get(key, f"the substituted {key}")
        what = {
            "ln_beta": f"1000 ln beta of {isotope} in {subject(run)}",
            "clumped": f"The clumping of the pair {key}, as 1000 ln(R / R*),",
            "exponent": f"ln beta of {thirds.get(key)} over that of {isotope}",
            "site_preference": f"The preference of {isotope} for {_two_sites(run, key)}",
            "delta": "Delta 47",
        }[kind]
        yield f"{what} is {against_temperature(run, name)}."


def _beyond_the_surface(run: Stored) -> Iterator[str]:
    for part, words in (
        ("dboc", "The diagonal Born-Oppenheimer correction"),
        ("exchange", "The exchange of identical nuclei"),
    ):
        shares = [
            f"{result.value[0]:.3g} permil of {name.removeprefix(f'{part}_')}"
            for name, result in run.results.items()
            if name.startswith((f"{part}_ln_beta", f"{part}_clumped"))
        ]
        if shares:
            first = run.results["temperatures"].value[0]
            yield f"{words} makes up {listed(shares)} at {first:g} K."


def describe(run: Stored) -> Description:
    table = table_of(run)
    answers = [*_result_sentences(run), *element_sentences(run), *_beyond_the_surface(run)]
    answers += level_sentences(run)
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
    if "targets" in run.data:
        methods += _lengths_sentence(run)
    if any(name.startswith("dboc_") for name in run.results):
        level = table.get("dboc", True)
        how = f"by {level}" if isinstance(level, str) else "in the engine's basis"
        methods += (
            " The diagonal Born-Oppenheimer correction (Handy et al., 1986) was computed at the "
            f"minimum, {how}, relative to that of the free atoms."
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
