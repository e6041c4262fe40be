"""Figures 3 to 6 of Iftimie et al. (2000), and the chains' traces."""

from collections.abc import Iterator

import numpy as np

from drivers.common.structure.pairs import pair_figures
from farm.report.plots import Figure, panels
from farm.runs.stored import Stored


def _label(run: Stored, name: str) -> str:
    unit = run.results[f"mean_{name}"].unit
    return f"{name} ({unit})" if unit else name


def _mean_force(run: Stored, name: str) -> Figure:
    figure, axes = panels(2)
    table = run.data["mean_force"][name]
    thermal = run.data["kT"]
    for panel, kind in zip(axes, ("weighted", "plain"), strict=True):
        for source, colour, line in (("engine", "C0", ".-"), ("guide", "C1", "--")):
            if source in table:
                value = thermal["value"] * table[source][kind]["value"]
                error = thermal["value"] * table[source][kind]["error"]
                panel.plot(table["q"], value, line, color=colour, label=source)
                panel.fill_between(table["q"], value - error, value + error, fc=colour, alpha=0.25)
        for label, rate in run.summary["job"]["mc"].get("rates", {}).items():
            if rate["coordinate"] == name:
                panel.axvline(rate["surface"], color="0.6", linewidth=0.8, linestyle=":")
                if (top := run.results.get(f"surface_{label}")) and top.value is not None:
                    panel.axvline(top.value, color="0.6", linewidth=0.8)
        panel.set(xlabel=_label(run, name), ylabel=f"{kind} PMF ({thermal['unit']})")
    axes[0].legend()
    return figure


def _reactive_flux(run: Stored, name: str) -> Figure:
    figure, (axes,) = panels()
    curve = run.data["transmission"][name]
    times, value, error = curve["time"], curve["value"], curve["error"]
    axes.plot(times, value)
    axes.fill_between(times, value - error, value + error, alpha=0.25)
    axes.set(xlabel=f"time ({curve['unit']})", ylabel="\N{GREEK SMALL LETTER KAPPA}(t)")
    axes.set_ylim(np.fmin.reduce(value, initial=0.0), 1.05)
    return figure


def _differences(run: Stored) -> Figure:
    figure, (axes,) = panels()
    edges, counts = run.data["differences"]["edges"], run.data["differences"]["counts"]
    axes.stairs(counts[1:-1] / max(counts.sum(), 1) / np.diff(edges), edges, fill=True)
    delta = "\N{GREEK CAPITAL LETTER DELTA}"
    axes.set(xlabel=f"{delta}{delta}E (kT)", ylabel="probability density")
    return figure


def _traces(run: Stored) -> Figure:
    samples = run.data["samples"]
    series = {_label(run, name): values for name, values in samples["coordinates"].items()}
    series[f"energy ({run.results['potential_energy'].unit})"] = samples["energy"]
    figure, axes = panels(len(series))
    for panel, (label, values) in zip(axes, series.items(), strict=True):
        for number in np.unique(samples["chain"])[:8]:
            of_chain = values[samples["chain"] == number]
            at = np.arange(0, len(of_chain), 1 + len(of_chain) // 2000)
            panel.plot(at * samples["stride"], of_chain[at], ".", markersize=1.5)
        panel.set(xlabel="step", ylabel=label)
    return figure


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    for name in run.data["mean_force"]:
        caption = f"The potential of mean force along {name}, with bands of one standard error."
        yield caption, _mean_force(run, name)
    for name in run.data.get("transmission", ()):
        where = run.results[f"transmission_{name}"].unit
        caption = f"The reactive flux through the surface {name}, from trajectories {where}."
        yield caption, _reactive_flux(run, name)
    if "differences" in run.data:
        yield "The guide's error in each proposal's energy change.", _differences(run)
    yield "The first chains, step by step.", _traces(run)
    yield from pair_figures([run])
