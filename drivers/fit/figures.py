"""The plots of a fit."""

from collections.abc import Iterator

from farm.report.plots import Figure, logarithmic, panels
from farm.runs.stored import Stored

_UNITS = {"energy": "meV", "force": "meV/Å"}


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    if not (names := [name for name in _UNITS if name in run.data]):
        return
    figure, row = panels(len(names))
    for axes, name in zip(row, names, strict=True):
        given, fitted = run.data[name]["given"], run.data[name]["fitted"]
        axes.plot(given, fitted, ".", markersize=3, rasterized=True)
        axes.axline((given[0], given[0]), slope=1, color="gray", linewidth=0.7)
        axes.set(xlabel=f"{name} in the data ({_UNITS[name]})", ylabel=f"fitted ({_UNITS[name]})")
    yield (
        "The surface against the test points. Energies are above the lowest of their composition.",
        figure,
    )
    figure, row = panels(len(names))
    curve = run.data["learning"]
    for axes, name in zip(row, names, strict=True):
        for kind, label in ("mae", "mean absolute"), ("rmse", "root mean square"):
            axes.plot(curve["points"], curve[f"{name}_{kind}"], "o-", label=label)
        axes.set(xlabel="training points", ylabel=f"error in the {name} ({_UNITS[name]})")
        logarithmic(axes.xaxis)
        logarithmic(axes.yaxis)
        axes.legend()
    yield "The learning curve. While it falls, more points will help.", figure
