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

from farm.basics import advice, papers
from farm.basics.errors import InputError
from farm.basics.files import replace_text
from farm.basics.warning_entries import Entry
from farm.report import labels, plots, sentences, wording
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


def _picture(caption: str, figure: Figure) -> tuple[str, str, int]:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return caption, base64.b64encode(png.getvalue()).decode(), round(96 * figure.get_figwidth())


def write_page(
    path: Path,
    figures: Iterable[tuple[str, Figure]],
    later_figures: Iterable[tuple[str, Figure]] = (),
    *,
    warnings: Sequence[str],
    **content: Any,
) -> None:
    """The tables come between the two sets of figures."""
    while _ahead:  # two threads that import one package can each find it half made
        _ahead[-1].cancel()
        _ahead.pop().join()
    import jinja2  # late, so that a run starts without them
    import matplotlib

    with matplotlib.rc_context(plots.STYLE):
        pictures = [[*itertools.starmap(_picture, group)] for group in (figures, later_figures)]
    pages = jinja2.Environment(loader=jinja2.PackageLoader("farm.report", ""), autoescape=True)
    page = pages.get_template("page.html")
    replace_text(
        path, page.render(pictures=pictures, warnings=map(_explained, warnings), **content)
    )


def _settings(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False)


def _explained(warning: str) -> tuple[str, Entry | None]:
    entry = advice.entry_of(warning)
    return advice.without_pointer(warning) if entry else warning, entry


def write_report(
    run: Stored, driver: type[Driver[Any]] | None = None, others: Sequence[Stored] = ()
) -> Path:
    """`others` are runs to overlay on this one."""
    driver = driver or sentences.driver_of(run)
    summary = run.summary
    if others and driver.overlays is Driver.overlays:
        raise InputError(f"a run of {summary['driver']} has no plot that others can be laid over")
    has_data = bool(run.results and run.data.keys() - {"farm", "start"})
    figures = itertools.chain(
        plots.molecule(run),
        driver.overlays([run, *others]) if others else (),
        driver.figures(run) if has_data else (),
    )
    engine = summary["job"].get("engine", {}).get("name")
    described = sentences.description(run, driver)
    write_page(
        run.folder / REPORT,
        figures,
        plots.timeline(run),
        title=summary["name"],
        subtitle=f"{summary['driver']}{f' with {engine}' if engine else ''}, {run.status}",
        answers=described.answers,
        verdict=sentences.verdict(run, described),
        warnings=[*filter(None, [summary.get("message")]), *run.warnings],
        tables=[
            *described.tables,
            ("The guide", (), wording.guide_rows(summary)),
            ("Cost", (), wording.cost_rows(summary)),
        ],
        methods=sentences.methods(run, described.methods),
        citations=summary["citations"],
        bibtex="\n\n".join(filter(None, map(papers.bibtex, summary["citations"]))),
        raw=[
            ("All results", labels.COLUMNS, labels.result_rows(run)),
            ("Settings", (), list(_settings(summary["job"]))),
            ("Versions", (), [row for row in summary["versions"].items() if row[1]]),
        ],
    )
    return run.folder / REPORT
