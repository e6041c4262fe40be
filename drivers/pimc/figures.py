"""Pair distributions, and running averages."""

from collections.abc import Iterator

from drivers.common.structure.pairs import pair_figures
from farm.report.plots import Figure, panels
from farm.runs.stored import Stored


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    yield from pair_figures([run])
    running = dict(run.data["running"])
    sweeps = running.pop("steps")
    figure, axes = panels(len(running), columns=2)
    for panel, (name, curve) in zip(axes, running.items(), strict=True):
        panel.plot(sweeps, curve)
        if exact := run.results.get(f"{name}_exact"):
            panel.axhline(exact.value, color="C3", linewidth=1)
        panel.set(xlabel="sweeps", ylabel=f"{name} ({run.results[name].unit})")
    yield "Running averages.", figure
