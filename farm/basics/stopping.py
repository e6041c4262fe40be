"""Requests to stop. A signal only sets a flag, which the coordinator reads where it is safe to."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from farm.basics.errors import Stopped

TIME_LIMIT = "the time limit"

_reasons: list[str] = []


def request(reason: str) -> None:
    _reasons.append(reason)


def check() -> None:
    if _reasons:
        reason = _reasons[0]
        _reasons.clear()
        raise Stopped(reason)


def _handle(number: int, _frame: object) -> None:
    name = signal.Signals(number).name
    if number == signal.SIGINT and name in _reasons:
        raise KeyboardInterrupt  # a second Ctrl-C does not wait
    request(name)


@contextlib.contextmanager
def on_signals() -> Iterator[None]:
    """Treat USR1, TERM and Ctrl-C as requests to stop."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1) if is_main else ()
    previous = {number: signal.signal(number, _handle) for number in numbers}
    try:
        yield
    finally:
        _reasons.clear()
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
