"""One self-contained page, built from summary.json and data.h5 alone."""

import base64
import contextlib
import importlib
import io
import itertools
import json
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from farm.basics import plugins
from farm.basics.files import replace_text
from farm.report import plots, wording
from farm.report.plots import Figure
from farm.runs.driver import Driver
from farm.runs.folder import REPORT
from farm.runs.stored import Stored

_AHEAD_SECONDS = 5.0  # after the start, when the run has made its own imports
_ahead: list[threading.Timer] = []


def import_ahead() -> None:
    """Load what the report needs in the background, while the coordinator waits for workers."""

    def load() -> None:
        with contextlib.suppress(Exception):  # the report itself will say what is wrong
            for name in ("jinja2", "matplotlib.figure", "matplotlib.backends.backend_agg"):
                importlib.import_module(name)

    _ahead.append(timer := threading.Timer(_AHEAD_SECONDS, load))
    timer.daemon = True
    timer.start()


def write_page(path: Path, figures: Iterable[tuple[str, Figure]], **content: Any) -> None:
    while _ahead:  # two threads that import one package can each find it half made
        _ahead[-1].cancel()
        _ahead.pop().join()
    import jinja2  # late, so that a run starts without them
    import matplotlib

    pictures = []
    with matplotlib.rc_context(plots.STYLE):
        for caption, figure in figures:
            png = io.BytesIO()
            figure.savefig(png, format="png")
            data = base64.b64encode(png.getvalue()).decode()
            pictures.append((caption, data, round(96 * figure.get_figwidth())))
    pages = jinja2.Environment(loader=jinja2.PackageLoader("farm.report", ""), autoescape=True)
    replace_text(path, pages.get_template("page.html").render(pictures=pictures, **content))


def _settings(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False)


def _driver_of(run: Stored) -> type[Driver[Any]]:
    name = run.summary["driver"]
    kind: type[Driver[Any]] = Driver
    return plugins.load("driver", name) if name in plugins.available("driver") else kind


def write_report(
    run: Stored, driver: type[Driver[Any]] | None = None, others: Sequence[Stored] = ()
) -> Path:
    """`others` are runs to overlay on this one."""
    driver, summary = driver or _driver_of(run), run.summary
    has_data = bool(run.results and run.data.keys() - {"farm"})
    figures = itertools.chain(
        driver.overlays([run, *others]) if others else (),
        driver.figures(run) if has_data else (),
        plots.timeline(run),
    )
    status = [] if run.status == "finished" else [f"This run is not finished: it is {run.status}."]
    engine = summary["job"].get("engine", {}).get("name")
    write_page(
        run.folder / REPORT,
        figures,
        title=summary["name"],
        subtitle=f"{summary['driver']}{f' with {engine}' if engine else ''}, {run.status}",
        warnings=[*status, *filter(None, [summary.get("message")]), *run.warnings],
        lead=[
            (
                "Results",
                ("", "value \N{PLUS-MINUS SIGN} standard error", "unit"),
                wording.result_rows(summary),
            )
        ],
        tables=[
            ("Cost", (), wording.cost_rows(summary)),
            ("Settings", (), list(_settings(summary["job"]))),
            ("Versions", (), [row for row in summary["versions"].items() if row[1]]),
        ],
        citations=summary["citations"],
    )
    return run.folder / REPORT
