"""ln beta against 1 / T^2, what anharmonicity adds to it, and where its error comes from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.report.plots import Figure, panels
from farm.runs.stored import Stored

_SOURCES = {
    "sampling": "sampling",
    "engine": "the engine's correction",
    "beads": "beads",
    "timestep": "time step",
    "mass": "integration over mass",
}


def _curves(row: list[Any], record: dict[str, Any], x: Floats) -> None:
    whole, rest = row[:2]
    whole.errorbar(x, record["value"], record["error"], fmt="o", label="path integral")
    rest.errorbar(x, record["value"] - record["harmonic"], record["error"], fmt="o")
    rest.axhline(0, color="0.6", linewidth=0.8)
    if curve := record.get("curve"):
        fitted = np.polynomial.polynomial.polyval(curve["x"], curve["polynomial"])
        whole.plot(curve["x"], fitted, "C0", label="polynomial")
        whole.plot(curve["x"], curve["harmonic"], "C1--", label="harmonic")
        rest.plot(curve["x"], fitted - curve["harmonic"], "C0")
    else:
        whole.plot(x, record["harmonic"], "C1x", label="harmonic")
    whole.legend()


def _budget(axes: Any, record: dict[str, Any], temperatures: Floats) -> None:
    """Errors add in squares, so each bar is divided as its variance is."""
    places, below = np.arange(len(temperatures)), np.zeros(len(temperatures))
    for source, label in _SOURCES.items():
        part = record["errors"][source] ** 2 / np.maximum(record["error"], 1e-30)
        axes.bar(places, part, bottom=below, label=label)
        below += part
    axes.axhline(record["precision"], color="black", linestyle=":", label="asked for")
    axes.set_xticks(places, [f"{temperature:.4g}" for temperature in temperatures])
    axes.set_ylim(0, 2 * max(below.max(), record["precision"]))
    axes.legend(fontsize=7)


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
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
        caption = f"{name} against temperature, its anharmonic part, and its error budget."
        if "curve" in record:
            caption += (
                f" The polynomial is within {record['curve']['misfit']:.2g} permil of the results."
            )
        yield caption, figure
