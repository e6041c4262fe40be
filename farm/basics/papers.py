"""The papers behind the methods and the engines, from references.bib."""

import functools
import re
from pathlib import Path


@functools.cache
def _entries() -> dict[str, str]:
    text = Path(__file__).with_name("references.bib").read_text("utf-8")
    return {found[1]: found[0] for found in re.finditer(r"@article\{(\w+),.*?\n\}", text, re.S)}


def _citation(key: str) -> str:
    fields = dict(re.findall(r"(\w+) = \{+(.*?)\}", _entries()[key]))
    *others, last = (
        " ".join(author.split(", ")[::-1]) for author in fields["author"].split(" and ")
    )
    authors = " and ".join(filter(None, [", ".join(others), last]))
    authors = f"{others[0]} et al." if last == "others" else authors
    return "{0}, {journal} {volume}, {pages} ({year}), doi:{doi}".format(authors, **fields)


def cite(*keys: str) -> tuple[str, ...]:
    """As text, for the `citations` of a driver or an engine."""
    return tuple(map(_citation, keys))


def bibtex(citation: str) -> str | None:
    """None for a plug-in's citation, or an earlier release's."""
    return next((entry for key, entry in _entries().items() if _citation(key) == citation), None)
