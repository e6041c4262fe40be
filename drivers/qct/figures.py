"""Figures 1 to 5 of Czako et al. (2010), and figures 3 and 4 of Guo et al. (2004)."""

from collections.abc import Iterator, Sequence

import numpy as np

from drivers.common.structure.pairs import pair_figures
from farm.report.plots import Figure, logarithmic, panels
from farm.runs.stored import Stored


def _time_label(run: Stored) -> str:
    return f"time ({run.data['running']['time_unit']})"


def _mode_energies(run: Stored) -> Figure:
    figure, (axes,) = panels()
    import matplotlib

    figure.set_size_inches(7.5, 4.6)
    running = run.data["running"]
    frequencies, _, unit = run.results["frequencies"]
    colours = matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, len(frequencies)))
    for curve, frequency, colour in zip(
        running["mode_energies"].T, frequencies, colours, strict=True
    ):
        axes.plot(running["time"], curve, color=colour, label=f"{frequency:.4g}")
        axes.axhline(frequency / 2, color=colour, linewidth=0.6, linestyle=":")
    axes.set(xlabel=_time_label(run), ylabel=f"mode energy ({unit})")
    logarithmic(axes.yaxis)
    if len(frequencies) <= 24:
        figure.legend(loc="outside right upper", title="frequency", reverse=True)
    return figure


def _coordinates(runs: Sequence[Stored]) -> Iterator[tuple[str, Figure]]:
    runs = [run for run in runs if run.summary["driver"] == "qct" and "running" in run.data]
    if not runs or not (names := list(runs[0].data["running"]["coordinates"])):
        return
    figure, axes = panels(len(names))
    for name, panel in zip(names, axes, strict=True):
        for run in runs:
            if name in (running := run.data["running"])["coordinates"]:
                label = run.folder.absolute().name
                panel.plot(running["time"], running["coordinates"][name], label=label)
        unit = runs[0].results[f"mean_{name}"].unit
        panel.set(xlabel=_time_label(runs[0]), ylabel=f"{name} ({unit})")
    if len(runs) > 1:
        axes[0].legend()
    yield "Averages over the trajectories, from the start up to each time.", figure


def _decay(runs: Sequence[Stored]) -> Iterator[tuple[str, Figure]]:
    if not (runs := [run for run in runs if "decay" in run.data]):
        return
    figure, (axes,) = panels()
    for run in runs:
        decay = run.data["decay"]
        name = run.folder.absolute().name
        rates = np.array(run.results["rate"].value, dtype=float, ndmin=1)
        for index, (left, start, rate) in enumerate(
            zip(decay["left"], decay["fit_from"], rates, strict=True)
        ):
            energy = [
                f"{energy:.4g} {decay['unit']}" for energy in decay["energies"][index : index + 1]
            ]
            label = ", ".join([name, *energy] if len(runs) > 1 or not energy else energy)
            time = decay["time"][left > 0]
            logs = np.log(left[left > 0])
            (line,) = axes.plot(time, logs, label=label)
            ends = np.array([start, time[-1]])
            fitted = np.interp(start, time, logs) - rate * (ends - start)
            axes.plot(ends, fitted, color=line.get_color(), linestyle=":")
    axes.set(xlabel=_time_label(runs[0]), ylabel="ln (share left)")
    axes.legend()
    yield "The decay of the ensemble. The dotted lines are the fitted rates.", figure


def _rrk(runs: Sequence[Stored]) -> Iterator[tuple[str, Figure]]:
    if not (runs := [run for run in runs if "rrk_s" in run.results]):
        return
    figure, (axes,) = panels()
    for index, run in enumerate(runs):
        decay = run.data["decay"]
        s = run.results["rrk_s"].value
        rate, error = (np.array(part, dtype=float) for part in run.results["rate"][:2])
        x = np.log(1 - decay["barrier"] / decay["energies"])
        label = run.folder.absolute().name
        axes.errorbar(
            x,
            np.log(rate),
            np.nan_to_num(error / rate),
            fmt=f"C{index}o",
            label=f"{label}: s = {s:.2f}",
        )
        axes.plot(x, np.log(run.results["rrk_frequency"].value) + (s - 1) * x, f"C{index}:")
    axes.set(xlabel="ln (1 - barrier / energy)", ylabel=f"ln rate ({runs[0].results['rate'].unit})")
    axes.legend()
    yield "The RRK plot.", figure


def overlays(runs: Sequence[Stored]) -> Iterator[tuple[str, Figure]]:
    for draw in (_decay, _rrk, _coordinates, pair_figures):
        yield from draw(runs)


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    if "frequencies" in run.results:
        caption = "Mode energies, averaged up to each time. Dotted: their zero-point energies."
        yield caption, _mode_energies(run)
    yield from overlays([run])
