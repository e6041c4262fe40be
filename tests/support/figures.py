"""The manual's tables of figures. `python -m support.figures` builds them from docs/figures.json.

A validation or a benchmark records what it measures there. A page has a table under each comment
that names one.
"""

import json
import re
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[2] / "docs"
FILE = DOCS / "figures.json"
PAGES = DOCS / "validation.md", DOCS / "performance.md"


def tables():
    """Each is a list of rows, of which the first has the headings."""
    return json.loads(FILE.read_text(encoding="utf-8"))


def save(found):
    """A row to a line, so that a new figure is a small change."""
    parts = [
        f'"{name}": [\n' + ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in rows)
        for name, rows in found.items()
    ]
    FILE.write_text("{\n" + "\n],\n".join(parts) + "\n]\n}\n", encoding="utf-8")


def shown(value, error):
    """As in -0.14682(63). The error has two digits."""
    decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})"


def record(table, row, column, figure):
    """A row is named by its first cell. A figure is a text, or a value with its error."""
    found = tables()
    headings, *rows = found[table]
    (cells,) = [cells for cells in rows if cells[0] == row]
    text = figure if isinstance(figure, str) else shown(*figure[:2])
    cells[headings.index(column)] = re.sub(r"^-", "\N{MINUS SIGN}", text)
    save(found)


def record_coverage(row, scores):
    """`scores` are each run's miss in its error bars. Their last axis is over the seeds."""
    print(f"\n{row}: chi-squared {np.sum(scores**2):.1f} for {scores.size}")
    record("coverage", row, "Seeds", f"{scores.shape[-1]:,}")
    record("coverage", row, "Within one error bar", f"{np.mean(abs(scores) < 1):.0%}")
    record("coverage", row, "Offset", (scores.mean(), scores.shape[-1] ** -0.5))


def built(page):
    found = tables()

    def table(match):
        headings, *rows = (f"| {' | '.join(cells)} |\n" for cells in found[match[2]])
        return "".join([match[1], headings, "|---" * len(found[match[2]][0]) + "|\n", *rows])

    return re.sub(r"(<!-- figures: (\S+) -->\n\n)(?:\|.*\n)*", table, page.read_text("utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(built(page), encoding="utf-8")
