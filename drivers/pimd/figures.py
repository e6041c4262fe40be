"""The plots of Marsalek et al. (2014), and those that show whether a run has converged."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from drivers.common.rings.switch import quadrature
from drivers.common.structure.pairs import pair_figures
from farm.basics.arrays import Floats
from farm.report.plots import Figure, panels
from farm.runs.stored import Stored

_LAMBDA = "\N{GREEK SMALL LETTER LAMDA}"
_DELTA_A = "\N{GREEK CAPITAL LETTER DELTA}A"
_LOOKS: list[dict[str, Any]] = [
    {"label": "primitive", "color": "C0", "marker": "x", "linestyle": ":"},
    {"label": "virial", "color": "C0", "marker": "o", "linestyle": "-"},
    {"label": "primitive, 4th order", "color": "C2", "marker": "x", "linestyle": ":"},
    {"label": "virial, 4th order", "color": "C2", "marker": "o", "linestyle": "-"},
    {"label": "control variates, 4th order", "color": "black", "marker": "s", "linestyle": "-"},
]
_EXACT: dict[str, Any] = {"label": "exact", "color": "C3", "linewidth": 1}


def _table(run: Stored, name: str) -> tuple[Floats, Floats]:
    """Values and errors by bead count, lambda and estimator, any with control variates last."""
    plain = run.data[name]
    reduced = run.data.get(f"quiet_{name}")
    value, error = (
        np.dstack([plain[key], reduced[key][..., 1]]) if reduced else plain[key]
        for key in ("value", "error")
    )
    return value, error


def _estimators(axes: Any, x: Floats, value: Floats, error: Floats) -> None:
    for index, look in enumerate(_LOOKS[: value.shape[1]]):
        axes.errorbar(x, value[:, index], np.nan_to_num(error[:, index]), **look)


def _by_beads(run: Stored, name: str, label: str, exact: float | None) -> Figure:
    figure, (axes,) = panels()
    weights = quadrature(run.data["lambdas"])
    value, error = _table(run, name)
    _estimators(axes, run.data["beads"], weights @ value, np.sqrt(weights**2 @ error**2))
    if exact is not None:
        axes.axhline(exact, **_EXACT)
    axes.set(xscale="log", xlabel="beads", ylabel=label)
    axes.set_xticks(run.data["beads"], run.data["beads"])
    axes.minorticks_off()
    axes.legend()
    return figure


def _by_lambda(run: Stored, unit: str) -> Figure:
    figure, axes = panels(2)
    value, error = (array[-1] for array in _table(run, "derivative"))
    for panel in axes:
        _estimators(panel, run.data["lambdas"], value, error)
        if "exact" in run.data:
            panel.plot(run.data["exact"]["lambdas"], run.data["exact"]["derivative"], **_EXACT)
        panel.set(xlabel=_LAMBDA, xlim=(-0.04, 1.04))
    axes[0].set(ylabel=f"dA/d{_LAMBDA} ({unit})")
    axes[0].set_ylim(min(0, 1.15 * value.min()), max(0, 1.15 * value.max()))
    axes[0].legend()
    return figure


def _by_points(run: Stored, reference: float) -> Figure:
    """The relative error of the integral over lambda, from evenly spaced subsets of the points."""
    figure, (axes,) = panels()
    lambdas = run.data["lambdas"]
    value, error = (array[-1] for array in _table(run, "derivative"))
    strides = [n for n in range(len(lambdas) - 1, 0, -1) if (len(lambdas) - 1) % n == 0]
    subsets = [np.array([len(lambdas) // 2]), *(np.arange(0, len(lambdas), n) for n in strides)]
    weights = [quadrature(lambdas[subset]) for subset in subsets]
    means = np.array([w @ value[s] for w, s in zip(weights, subsets, strict=True)])
    errors = np.sqrt([w**2 @ error[s] ** 2 for w, s in zip(weights, subsets, strict=True)])
    counts = np.array([len(subset) for subset in subsets], dtype=float)
    _estimators(axes, counts, 100 * (means / reference - 1), 100 * errors / abs(reference))
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set(xlabel=f"{_LAMBDA} points", ylabel=f"error of {_DELTA_A} (%)", xticks=counts)
    axes.legend()
    return figure


def _running(run: Stored, label: str, exact: float | None) -> Figure:
    figure, (average, conserved) = panels(2)
    steps, curves = run.data["running"]["steps"], run.data["running"]["value"]
    for curve, look in zip(curves, _LOOKS, strict=False):
        average.plot(steps, curve, **look | {"marker": ""})
    if exact is not None:
        average.axhline(exact, **_EXACT)
    average.set(xlabel="steps", ylabel=label)
    average.legend()
    conserved.plot(run.data["conserved"]["steps"], run.data["conserved"]["value"])
    conserved.set(xlabel="steps", ylabel="conserved quantity (kT per degree)")
    return figure


def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    is_exchange = "delta_a" in run.results
    headline = "delta_a" if is_exchange else "kinetic_energy"
    unit = run.results[headline].unit
    known = run.results.get(f"{headline}_exact")
    exact = known.value if known else None
    label = f"{_DELTA_A if is_exchange else 'kinetic energy'} ({unit})"
    if len(run.data["beads"]) > 1:
        name = "derivative" if is_exchange else "kinetic_energy"
        yield "Convergence with the number of beads.", _by_beads(run, name, label, exact)
    if is_exchange:
        caption = "The free energy's derivative along the mass switch: in full, and in detail."
        yield caption, _by_lambda(run, unit)
    lambdas = run.data["lambdas"]
    gaps = len(lambdas) - 1
    if gaps and gaps % 2 == 0 and np.allclose(np.diff(lambdas), 1 / gaps):
        against = "the exact value" if known else "the best estimator's value on all points"
        best = run.results.get("delta_a_quiet", run.results[headline])
        figure = _by_points(run, exact or best.value)
        yield f"The error with fewer integration points, against {against}.", figure
    yield "Running averages, and the change in the conserved quantity.", _running(run, label, exact)
    yield from pair_figures([run])
