"""The look of every plot, and the plots that every run has."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.units import ANGSTROM
from farm.runs.stored import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    Figure = Any  # Matplotlib takes a second to import, so a run starts without it

NUMBERED = 40  # atoms
_NOTE: Any = {
    "ha": "center",
    "va": "top",
    "fontsize": 8,
    "bbox": {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
}
# A slight turn about two axes, so that no atom hides behind another in a symmetric structure.
_TILT = np.array([[0.94, -0.088, -0.33], [0.0, 0.966, -0.259], [0.342, 0.243, 0.908]])
STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 4),  # so that the labels of 80,000 steps do not overlap
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.4,
    "lines.markersize": 5,
    "errorbar.capsize": 2,
    "savefig.dpi": 130,
    "text.parse_math": False,  # users' names are text
}


def panels(count: int = 1, columns: int = 3) -> tuple[Figure, list[Any]]:
    """A figure of the page's width, and its axes."""
    from matplotlib.figure import Figure

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(6.4 if count == 1 else 9, 3.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def timeline(run: Stored) -> Iterator[tuple[str, Figure]]:
    timings = run.data.get("farm", {})
    busy = timings.get("timeline", np.empty(0))
    if not busy.any():
        return
    seconds = busy.shape[1] * timings["timeline_bin_seconds"]
    size, unit = (3600, "h") if seconds > 7200 else (60, "min") if seconds > 300 else (1, "s")
    figure, (axes,) = panels()
    figure.set_size_inches(9, min(4.5, 1.5 + 0.15 * len(busy)))
    extent = (0, seconds / size, len(busy) + 0.5, 0.5)
    image = axes.imshow(
        busy, cmap="Blues", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest"
    )
    axes.set(xlabel=f"time ({unit})", ylabel="worker")
    axes.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    figure.colorbar(image, label="busy")
    shared = (
        " Workers beyond 128 share the rows." if run.summary["farm"]["workers"] > len(busy) else ""
    )
    yield f"When each worker was busy, in the last invocation that computed.{shared}", figure


def logarithmic(axis: Any) -> None:
    """Call it after plotting. Matplotlib's own labels would need its mathematical text."""
    from matplotlib.ticker import LogLocator

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 200 * low else (1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def molecule(run: Stored) -> Iterator[tuple[str, Figure]]:
    """With the numbers by which a job names the atoms."""
    if not (start := run.data.get("start")) or not run.summary["system"]:
        return
    figure = picture(start["symbols"], start["positions"], cell=start.get("cell"))
    numbered = ", with the atoms' numbers" if len(start["symbols"]) <= NUMBERED else ""
    yield f"The starting geometry of {run.summary['system']}{numbered}.", figure


def _best_view(positions: Floats, trails: Sequence[Floats]) -> Floats:
    """The axes along which the atoms are spread most widely. Their motion counts as much."""
    spread = np.zeros((3, 3))
    for offsets in (
        positions - positions.mean(axis=0),
        np.reshape(trails, (-1, *positions.shape)) - positions,
    ):
        vectors = offsets.reshape(-1, 3)
        spread += vectors.T @ vectors / (np.sum(vectors**2) + 1e-12)
    return np.asarray(np.linalg.eigh(spread)[1][:, ::-1])


def picture(symbols: Sequence[str], positions: Floats, **options: Any) -> Figure:
    """A figure that is just large enough for what `draw_atoms` draws."""
    figure, (axes,) = panels()
    figure.set_size_inches(*(draw_atoms(axes, symbols, positions, **options) + 0.1))
    return figure


def draw_atoms(
    axes: Any,
    symbols: Sequence[str],
    positions: Floats,
    cell: Floats | None = None,
    notes: Sequence[str] = (),
    room: tuple[float, float] = (5.0, 3.2),
    trails: Sequence[Floats] = (),
) -> Floats:
    """Balls and sticks, with any notes beside the atoms, and dots for any other geometries.

    Returns the inches of `room` that it takes.
    """
    from ase.data import atomic_numbers, covalent_radii
    from ase.data.colors import jmol_colors
    from matplotlib.collections import LineCollection
    from scipy.spatial import KDTree

    numbers = [atomic_numbers[str(symbol)] for symbol in symbols]
    x = positions / ANGSTROM
    radii = covalent_radii[numbers]
    view = (_best_view(positions, trails) if cell is None else np.eye(3)) @ _TILT
    # A Topology would take memory as the square of the atoms, and a cell may have thousands.
    pairs = KDTree(x).query_pairs(2.5 * radii.max(), output_type="ndarray")
    pairs = pairs[
        np.linalg.norm(np.diff(x[pairs], axis=1)[:, 0], axis=1) < 1.25 * radii[pairs].sum(1)
    ]
    x = x @ view
    axes.add_collection(LineCollection(list(x[pairs, :2]), colors="0.45", zorder=0))
    dots = np.reshape(trails, (-1, 3)) / ANGSTROM @ view[:, :2]
    axes.scatter(*dots.T, 4, "C3", linewidths=0, zorder=2)
    extremes = np.vstack([x[:, :2], dots])
    if cell is not None:
        corners = np.indices((2, 2, 2)).reshape(3, -1).T @ cell / ANGSTROM @ view[:, :2]
        edges = [corners[[a, a | b]] for a in range(8) for b in (1, 2, 4) if not a & b]
        axes.add_collection(LineCollection(edges, colors="0.75", linewidths=0.8, zorder=0))
        extremes = np.vstack([extremes, corners])
    low, high = extremes.min(axis=0) - 0.7, extremes.max(axis=0) + 0.7
    scale = min(1.0 if notes or trails else 0.6, *(room / (high - low)))  # inches for an angstrom
    order = np.argsort(x[:, 2])
    diameters = 72 * min(scale, 0.6) * (0.3 + 0.55 * radii)  # in points
    colours = jmol_colors[numbers][order] * 0.7 + 0.3
    axes.scatter(*x[order, :2].T, diameters[order] ** 2, colours, edgecolors="0.25", linewidths=0.6)
    for atom in range(len(x) if len(x) <= NUMBERED else 0):
        axes.text(*x[atom, :2], atom + 1, ha="center", va="center_baseline", fontsize=8)
    for atom, note in enumerate(notes):
        below = 0, -diameters[atom] / 2 - 2
        axes.annotate(note, x[atom, :2], below, textcoords="offset points", **_NOTE)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    return np.asarray(scale * (high - low))
