"""The Arrhenius plot, the energy along the path, and the tunnelling path on the molecule."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from drivers.rate.reaction import aligned
from farm.report.plots import Figure, logarithmic, panels, picture
from farm.report.sentences import table_of
from farm.runs.stored import Stored

_THEORIES = {"": ("o", "result"), "_instanton": ("s", "instanton")}
_WIDE = 8  # the ratio of the largest isotope effect to the smallest, for a logarithmic axis


def _inverse(run: Stored, temperatures: Any) -> Any:
    return (1000 if run.results["temperatures"].unit == "K" else 1) / np.asarray(temperatures)


def _arrhenius(run: Stored) -> Figure:
    results = run.results
    names = list(table_of(run).get("isotopes", {}))
    figure, row = panels(1 + len(names))
    line = run.data["harmonic_line"]
    logs = line["logs"] / np.log(10)
    dense, x = _inverse(run, line["temperatures"]), _inverse(run, results["temperatures"].value)
    style = "--" if len(x) > 1 else "x"
    row[0].plot(dense, logs[0], f"C1{style}", label="harmonic")
    row[0].set_ylabel(f"log₁₀ of the rate ({results['rate_harmonic'].unit})")
    for axes, name, substituted in zip(row[1:], names, logs[1:], strict=True):
        axes.plot(dense, 10 ** (logs[0] - substituted), f"C1{style}")
        axes.set_ylabel(f"isotope effect of {name}")
    for colour, (word, (marker, label)) in zip(("C0", "C2"), _THEORIES.items(), strict=True):
        if rate := results.get(f"rate{word}"):
            errors = np.divide(rate.error or 0, rate.value) / np.log(10)
            row[0].errorbar(x, np.log10(rate.value), errors, fmt=colour + marker, label=label)
            for axes, name in zip(row[1:], names, strict=True):
                axes.errorbar(x, *results[f"kie{word}_{name}"][:2], fmt=colour + marker)
    for axes in row[1:]:
        if axes.dataLim.ymax > _WIDE * axes.dataLim.ymin:
            logarithmic(axes.yaxis)
    crossover = _inverse(run, results["crossover_temperature"].value)
    for axes in row:
        axes.set_xlabel("1000 / T (1/K)" if results["temperatures"].unit == "K" else "1 / kT")
        if x.min() < crossover < x.max():
            axes.axvline(crossover, color="0.6", linestyle=":", label="crossover")
    row[0].legend()
    return figure


def _profiles(run: Stored) -> Figure:
    profiles = run.data.get("profiles", {})
    figure, row = panels(1 + bool(profiles))
    path = run.data["path"]
    unit = run.results["barrier"].unit
    row[0].plot(path["lengths"], path["energies"], "o-", markersize=3)
    length = "natural" if unit == "natural" else "bohr √dalton"
    row[0].set(xlabel=f"distance along the path ({length})", ylabel=f"energy ({unit})")
    temperatures = run.results["temperatures"]
    for number, (values, free, errors) in profiles.items():
        label = f"{temperatures.value[int(number) - 1]:g} {temperatures.unit}"
        row[1].plot(values, free, label=label)
        row[1].fill_between(values, free - errors, free + errors, alpha=0.3)
        row[1].set(xlabel="reaction coordinate", ylabel="the centroid's free energy (kT)")
        row[1].legend()
    return figure


def _on_the_molecule(run: Stored) -> Figure:
    x = run.data["saddle"]["positions"]
    trails = []
    if "instanton" in run.data:
        beads = run.data["instanton"]["positions"]
        trails = [aligned(bead, x, run.data["saddle"]["masses"]) for bead in beads]
    return picture(run.data["start"]["symbols"], x, trails=trails, room=(6.0, 4.0))


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    if "path" not in run.data:
        return
    yield "The rate and its isotope effects against temperature.", _arrhenius(run)
    level = " It is the cheapest level's, from the start of the path." * (
        "ladder" in run.summary["job"]
    )
    yield f"The energy along the path of steepest descent.{level}", _profiles(run)
    if run.summary["system"]:
        beads = ", and in red the beads of the coldest instanton" * ("instanton" in run.data)
        yield f"The saddle point{beads}.", _on_the_molecule(run)
