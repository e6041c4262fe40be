"""Results and costs as text."""

import math
from collections.abc import Mapping
from typing import Any

from farm.chemistry.units import duration_text

LONGEST = 12  # numbers of a list


def number_text(value: Any, error: Any = None, is_plain: bool = False) -> str:
    """A value, rounded to two digits of its error. Long lists are cut."""
    if isinstance(value, list):
        errors = error if isinstance(error, list) else [None] * len(value)
        has_rows = bool(value) and isinstance(value[0], list)
        longest = max(2, LONGEST // len(value[0] or [0])) if has_rows else LONGEST
        items = [number_text(v, e, is_plain) for v, e in zip(value[:longest], errors, strict=False)]
        separator = "; " if has_rows else ", "
        return separator.join(items) + (
            f", ... ({len(value)} in all)" if len(value) > longest else ""
        )
    if value is None:
        return "none"
    if not isinstance(value, float):
        return str(value)
    if not error or error < 1e-12 * abs(value):
        return f"{value:.6f}" if 10 < abs(value) < 1e5 and not is_plain else f"{value:.6g}"
    size = max(abs(value), error)
    power = 0 if 1e-3 <= size < 1e5 else math.floor(math.log10(size))
    digits = max(0, 1 + power - math.floor(math.log10(error)))
    pair = " \N{PLUS-MINUS SIGN} ".join(f"{x / 10**power:.{digits}f}" for x in (value, error))
    return f"({pair})e{power}" if power else pair


def cost_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    cost = summary["farm"]
    totals = summary["totals"]

    def counts(of: Mapping[str, Any]) -> str:
        words = {
            "discarded": "speculative and discarded",
            "cache_hits": "from the cache",
            "retried": "retried",
            "failed": "failed",
        }
        others = [f"{of[key]:,} {word}" for key, word in words.items() if of.get(key)]
        checks = f"; checking the engine took {of['checks']:,} of all" if of.get("checks") else ""
        return ", ".join([f"{of['computed']:,} computed", *others]) + checks

    def time(of: Mapping[str, Any]) -> str:
        return f"{duration_text(of['wall_seconds'])}, {of['core_hours']:.3g} core-hours"

    threads = f" of {cost['threads']} cores" if cost["threads"] > 1 else ""
    workers = f"{cost['workers']}{threads} ({cost['backend']})"
    rows = [
        ("evaluations", counts(cost)),
        ("workers", f"{workers}, {cost['utilization']:.1%} busy"),
        ("time", time(cost)),
    ]
    if away := cost["compiled_seconds_on_workers"]:
        share = away / (away + cost["compiled_seconds_here"])
        rows.append(("compiled work", f"{share:.0%} on the workers, the rest on the coordinator"))
    if totals["invocations"] > 1:
        rows.append(
            (f"all {totals['invocations']} invocations", f"{counts(totals)}; {time(totals)}")
        )
    return rows


def progress_text(summary: Mapping[str, Any]) -> str:
    """One line: how far, how long still, and the headline result."""
    progress = summary["progress"]
    parts = []
    if progress["fraction"] is not None:
        parts.append(f"{progress['fraction']:.0%} done")
    if progress["seconds_left"] is not None:
        parts.append(f"about {duration_text(progress['seconds_left'])} left")
    parts.append(progress["stage"])
    parts.append(f"{summary['farm']['computed']:,} computed")
    for name, result in list(summary["results"].items())[:1]:
        if isinstance(result["value"], float):
            value = number_text(result["value"], result["error"])
            parts.append(f"{name} = {value} {result['unit']}".strip())
    return ", ".join(parts)


def guide_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """How good the guide is, in words."""
    words = {
        "training_points": "points that it was fitted to",
        "guide_rms_energy": "rms error of its energy, on fresh points",
        "guide_rms_gradient": "rms error of its gradient, on the same",
        "guide_mismatch": "spread of its error in a path's energy",
        "difference_spread": "spread of its error in a proposal",
        "guide_extrapolated": "share that left its data",
    }
    rows = []
    for name, result in summary["results"].items():
        if name in words and (value := result["value"]) is not None:
            number = f"{value:,}" if isinstance(value, int) else f"{value:.2g}"
            rows.append((words[name], f"{number} {result['unit']}"))
    return rows
