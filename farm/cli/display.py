"""What the terminal or the batch log shows."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from farm.basics import advice
from farm.report import labels, sentences, wording
from farm.runs.recorder import Watcher
from farm.runs.stored import Stored


def console() -> Console:
    terminal = Console(markup=False, emoji=False, highlight=False)
    if not terminal.is_terminal:
        terminal.width = 120
    return terminal


def show_table(rows: Sequence[Sequence[str]], columns: Sequence[str] = ()) -> None:
    table = Table(box=None, show_header=bool(columns), padding=(0, 1))
    for index in range(len(rows[0]) if rows else 0):
        table.add_column(columns[index] if columns else "", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    with (terminal := console()).capture() as captured:
        terminal.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def show_run(run: Stored, shown: Sequence[str] = ()) -> None:
    """The answer first, and the raw results last. Warnings that were `shown` are not repeated."""
    described = sentences.description(run, sentences.driver_of(run))
    print("", *described.answers, sentences.verdict(run, described)[1], sep="\n")
    if warnings := [warning for warning in run.warnings if warning not in shown]:
        print()
        show_warnings(warnings)
    if topics := [*filter(None, map(advice.topic_of, warnings))]:
        print(f"To read more: pesfarm explain {' '.join(dict.fromkeys(topics))}")
    for heading, columns, rows in (
        *described.tables,
        ("The guide", (), wording.guide_rows(run.summary)),
        ("Cost", (), wording.cost_rows(run.summary)),
        ("All results", (), labels.result_rows(run)),
    ):
        if rows:
            print(f"\n{heading}")
            show_table(rows, columns)
    print()


def show_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        console().print(Text.assemble(("warning: ", "yellow"), warning), soft_wrap=True)


@contextlib.contextmanager
def watching() -> Iterator[Watcher]:
    """Progress: live on a terminal, and otherwise as lines that grow rarer."""
    terminal = console()
    started = time.monotonic()
    due = 5.0

    shown: set[str] = set()

    def show_news(summary: dict[str, Any]) -> None:
        """What has gone wrong in the farm cannot wait for the end of the run."""
        with contextlib.suppress(OSError):
            show_warnings([text for text in summary["progress"]["warnings"] if text not in shown])
        shown.update(summary["progress"]["warnings"])

    def print_line(summary: dict[str, Any]) -> None:
        nonlocal due
        show_news(summary)
        if (elapsed := time.monotonic() - started) >= due:
            due = elapsed + min(max(10, elapsed / 4), 600)
            with contextlib.suppress(OSError):  # a log that cannot be written is no reason to stop
                print(time.strftime("%H:%M:%S"), wording.progress_text(summary))

    def redraw(summary: dict[str, Any]) -> None:
        show_news(summary)
        row = Table.grid(padding=(0, 1))
        bar = ProgressBar(1, summary["progress"]["fraction"] or 0, width=16)
        row.add_row(bar, Text(wording.progress_text(summary)))
        live.update(row, refresh=True)

    if not terminal.is_terminal:
        yield print_line
        return
    with Live(console=terminal, auto_refresh=False, transient=True) as live:
        yield redraw
