"""The look of every plot, and the plots that every run has."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from farm.runs.stored import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    Figure = Any  # Matplotlib takes a second to import, so a run starts without it

STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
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
