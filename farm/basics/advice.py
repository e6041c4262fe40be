"""Every warning names its entry in the manual's page of warnings."""

import re

from farm.basics.warning_entries import ENTRIES, Entry

PAGE = "docs/warnings.md"
_POINTER = re.compile(rf" See {re.escape(PAGE)}#([a-z-]+)$")


def explained(topic: str, text: str) -> str:
    """A warning, with a pointer to its entry."""
    return f"{text} See {PAGE}#{topic}"


def topic_of(warning: str) -> str | None:
    """None for a plug-in's warning, or an earlier release's."""
    found = _POINTER.search(warning)
    return found[1] if found else None


def entry_of(warning: str) -> Entry | None:
    return ENTRIES.get(topic_of(warning) or "")


def without_pointer(warning: str) -> str:
    return _POINTER.sub("", warning)
