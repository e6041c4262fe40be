"""The errors that users see, each with the command's exit status."""

import difflib
from collections.abc import Iterable


class FarmError(Exception):
    """An error whose message is complete without a traceback."""

    exit_status = 1


class InputError(FarmError, ValueError):
    """Bad input, found before anything was computed."""

    exit_status = 2


class RunError(FarmError, RuntimeError):
    """The run cannot go on. Everything finished is kept."""


class EvaluationError(RunError):
    """An engine failed on one geometry at every attempt."""


class Stopped(FarmError):
    """A signal or the time limit ended the run, which is ready to resume."""

    exit_status = 75

    def __init__(self, reason: str) -> None:
        super().__init__(f"stopped by {reason}; run the same command to resume")
        self.reason = reason


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a wrong name: the nearest right one, or else all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f"did you mean '{by_lower[nearest[0]]}'?"
    if not by_lower:
        return "none is defined"
    return "choose from " + ", ".join(sorted(by_lower.values()))


def counted(count: int, noun: str) -> str:
    """Such as "1 worker" or "2,000 workers"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
