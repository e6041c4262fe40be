"""ln beta against 1 / T^2, what anharmonicity adds to it, and where its error comes from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from drivers.common.isotopes.levels import beta_by_level
from farm.basics.arrays import Floats
from farm.report.plots import NUMBERED, Figure, draw_atoms, panels, picture
from farm.report.wording import number_text
from farm.runs.stored import Stored

_SOURCES = {
    "sampling": "sampling",
    "engine": "the engine's correction",
    "beads": "beads",
    "timestep": "time step",
    "mass": "integration over mass",
    "conformers": "conformers' shares",
    "cell": "size of the cell",
    "exchange": "exchange of nuclei",
}
_DRAWN = 9  # conformers


def _curves(row: list[Any], record: dict[str, Any], x: Floats) -> None:
    whole, rest = row[:2]
    whole.errorbar(x, record["value"], record["error"], fmt="o", label="path integral")
    rest.errorbar(x, record["value"] - record["harmonic"], record["error"], fmt="o")
    rest.axhline(0, color="0.6", linewidth=0.8)
    if curve := record.get("curve"):
        whole.plot(curve["x"], curve["harmonic"], "C1--", label="harmonic")
    else:
        whole.plot(x, record["harmonic"], "C1x", label="harmonic")
    if curve and "polynomial" in curve:
        fitted = np.polynomial.polynomial.polyval(curve["x"], curve["polynomial"])
        whole.plot(curve["x"], fitted, "C0", label="polynomial")
        rest.plot(curve["x"], fitted - curve["harmonic"], "C0")
    whole.legend()


def _budget(axes: Any, record: dict[str, Any], temperatures: Floats) -> None:
    """Errors add in squares, so each bar is divided as its variance is."""
    places, below = np.arange(len(temperatures)), np.zeros(len(temperatures))
    for colour, (source, errors) in enumerate(record["errors"].items()):
        if errors.any():
            part = errors**2 / np.maximum(record["error"], 1e-30)
            axes.bar(places, part, bottom=below, color=f"C{colour}", label=_SOURCES[source])
            below += part
    axes.axhline(record["precision"], color="black", linestyle=":", label="asked for")
    axes.set_xticks(places, [f"{temperature:.4g}" for temperature in temperatures])
    axes.set_ylim(0, 2 * max(below.max(), record["precision"]))
    axes.legend(fontsize=7)


def _sites(run: Stored) -> Iterator[tuple[str, Figure]]:
    atoms = run.data["atoms"]
    is_molecule = run.summary["system"] and not run.summary["periodic"]
    if not (is_molecule and "positions" in atoms and len(atoms["symbols"]) <= NUMBERED):
        return
    notes = [
        number_text(float(value), float(error)).replace(" ", "\n", 1) if np.isfinite(value) else ""
        for value, error in zip(atoms["value"][0], atoms["error"][0], strict=True)
    ]
    figure = picture(atoms["symbols"], atoms["positions"], notes=notes, room=(8.0, 5.0))
    yield f"1000 ln beta of each substituted atom at {run.data['temperatures'][0]:g} K.", figure


def _conformers(run: Stored) -> Iterator[tuple[str, Figure]]:
    if not (found := run.data.get("conformers", {}).get("1")):
        return
    figure, row = panels(min(_DRAWN, len(found["positions"])))
    figure.set_figheight(0.7 * figure.get_figheight())
    for number, (axes, x, share) in enumerate(
        zip(row, found["positions"], found["shares"], strict=False)
    ):
        draw_atoms(axes, run.data["atoms"]["symbols"], x, room=(2.8, 2.0))
        axes.set_title(f"{number + 1}: {100 * share:.2g}%", fontsize=10)
    yield f"The lowest conformers, with their shares at {run.data['temperatures'][0]:g} K.", figure


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    yield from _sites(run)
    yield from _conformers(run)
    temperatures = run.data["temperatures"]
    unit = run.results["temperatures"].unit
    scale, label = (1e6, "10⁶ / T² (1/K²)") if unit == "K" else (1.0, "1 / T²")
    for name, record in run.data["targets"].items():
        figure, row = panels(3)
        _curves(row, record, scale / temperatures**2)
        _budget(row[2], record, temperatures)
        row[0].set(xlabel=label, ylabel=f"{name} (permil)")
        row[1].set(xlabel=label, ylabel="less the harmonic value (permil)")
        row[2].set(xlabel=f"temperature ({unit})", ylabel="error (permil)")
        caption = f"{name} against temperature, what the harmonic value lacks, and the errors."
        if "polynomial" in (curve := record.get("curve", {})):
            caption += f" The polynomial is within {curve['misfit']:.2g} permil of the results."
        elif curve:
            caption += " No polynomial keeps to the error bars over so wide a range."
        yield caption, figure
        yield from beta_by_level(run, name)
