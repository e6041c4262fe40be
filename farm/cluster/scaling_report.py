"""A scaling study as tables, a CSV file, a plot and a page."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib

from farm.basics.errors import counted
from farm.basics.files import replacing
from farm.chemistry.units import duration_text
from farm.cluster.scaling import Row
from farm.report import plots
from farm.report.page import write_page
from farm.report.plots import Figure
from farm.runs.folder import REPORT

_GOOD = 0.8  # the efficiency down to which more workers are recommended
_COLUMNS = ("workers", "time", "speed-up", "efficiency", "core-hours", "")


def _by_mode(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {
        mode: sorted(r for r in rows if r.mode == mode) for mode in sorted({r.mode for r in rows})
    }


def tables(rows: Sequence[Row]) -> Iterator[tuple[str, Sequence[str], list[Sequence[str]]]]:
    def cells(row: Row) -> Sequence[str]:
        figures = f"{row.speedup:.1f}", f"{row.efficiency:.0%}", f"{row.core_hours:.3g}"
        return f"{row.workers:,}", duration_text(row.seconds), *figures, row.source

    for mode, of_mode in _by_mode(rows).items():
        yield f"{mode.capitalize()} scaling", _COLUMNS, [cells(row) for row in of_mode]


def verdicts(rows: Sequence[Row]) -> list[str]:
    lines = []
    for mode, of_mode in _by_mode(rows).items():
        best = [row for row in of_mode if row.efficiency >= _GOOD][-1]
        what = "this job" if mode == "strong" else "this job with copies in proportion"
        lines.append(
            f"Recommended for {what}: {counted(best.workers, 'worker')}, at "
            f"{best.efficiency:.0%} efficiency ({best.source})."
        )
    return lines


def _figure(rows: Sequence[Row]) -> Figure:
    figure, (speedup, efficiency) = plots.panels(2)
    span = min(row.workers for row in rows), max(row.workers for row in rows)
    speedup.plot(span, span, color="0.6", linewidth=0.8, label="ideal")
    efficiency.axhline(100 * _GOOD, color="0.6", linewidth=0.8)
    for colour, (mode, of_mode) in zip(("C0", "C1"), _by_mode(rows).items(), strict=False):
        for source, line, face in (("measured", "-", colour), ("predicted", ":", "white")):
            if part := [row for row in of_mode if row.source == source]:
                look = {"color": colour, "ls": line, "marker": "o", "mfc": face}
                counts = [row.workers for row in part]
                speedup.plot(counts, [r.speedup for r in part], label=f"{mode}, {source}", **look)
                efficiency.plot(counts, [100 * r.efficiency for r in part], **look)
    speedup.set(xlabel="workers", ylabel="speed-up")
    efficiency.set(xlabel="workers", ylabel="efficiency (%)", ylim=(0, None))
    for axis in (speedup.xaxis, speedup.yaxis, efficiency.xaxis):
        plots.logarithmic(axis)
    speedup.legend()
    return figure


def write(folder: Path, name: str, rows: Sequence[Row], notes: Sequence[str]) -> None:
    with replacing(folder / "scaling.csv") as temporary, temporary.open("w", newline="") as file:
        csv.writer(file).writerows([Row._fields, *sorted(rows)])
    with matplotlib.rc_context(plots.STYLE), replacing(folder / "scaling.png") as temporary:
        figure = _figure(rows)
        figure.savefig(temporary, format="png", dpi=200)
    write_page(
        folder / REPORT,
        [("Open points are predicted from the measured task times.", figure)],
        title=f"Scaling of {name}",
        subtitle=" ".join(verdicts(rows)),
        warnings=notes,
        tables=list(tables(rows)),
    )
