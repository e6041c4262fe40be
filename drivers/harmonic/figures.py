"""The frequencies, ln beta against 1 / T^2, and both at each level of theory."""

from collections.abc import Iterator

import numpy as np

from drivers.common.isotopes.levels import beta_by_level, by_level_figure
from farm.report.plots import Figure, panels
from farm.runs.stored import Stored

_LABELLED = 9  # the most frequencies that are drawn level by level


def _spectrum(run: Stored) -> Figure:
    figure, (axes,) = panels()
    figure.set_size_inches(9, 2)
    names = [name for name in ("frequencies", "frequencies_substituted") if name in run.results]
    for row, name in enumerate(names):
        axes.vlines(run.results[name].value, -row - 0.4, -row + 0.4, color=f"C{row}")
    axes.set_yticks(-np.arange(len(names)), ["initial", "substituted"][: len(names)])
    axes.set_xlabel(f"frequency ({run.results['frequencies'].unit})")
    return figure


def _betas(run: Stored) -> Figure:
    figure, row = panels(len(run.data["targets"]))
    is_kelvin = run.results["temperatures"].unit == "K"
    x = (1e6 if is_kelvin else 1.0) / run.data["temperatures"] ** 2
    order = np.argsort(x)
    for axes, (name, record) in zip(row, run.data["targets"].items(), strict=True):
        axes.plot(x[order], record["value"][order], "o-")
        axes.set(xlabel="10⁶ / T² (1/K²)" if is_kelvin else "1 / T²", ylabel=f"{name} (permil)")
    return figure


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    if "targets" in run.data:
        yield "The harmonic 1000 ln beta against temperature.", _betas(run)
    if frequencies := run.results["frequencies"].value:
        yield "The harmonic frequencies.", _spectrum(run)
    if "frequencies_by_level" in run.results and len(frequencies) <= _LABELLED:
        labels = [f"{frequency:.0f}" for frequency in frequencies]
        yield (
            "The frequencies at each level of theory.",
            by_level_figure(run, "frequencies", labels),
        )
    for name in run.data.get("targets", ()):
        yield from beta_by_level(run, name)
