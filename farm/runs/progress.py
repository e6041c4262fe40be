"""How far a stage of a run has come."""

import time
from collections.abc import Callable


class Progress:
    """`measure` gives the work that is done, and all the work.

    A stage that is not planned has a cost that nothing in the driver's plan foretells.
    """

    def __init__(
        self,
        name: str,
        measure: Callable[[], tuple[float, float]] = lambda: (0, 0),
        is_on_guide: bool = False,
        is_planned: bool = True,
    ) -> None:
        self.name = name
        self.measure = measure
        self.is_on_guide = is_on_guide
        self.is_planned = is_planned
        # The rate is that of the later part, since a replay from the cache may come first.
        self._began = time.monotonic()
        self._marks = [(self._began, measure()[0])] * 2

    def seconds_left(self) -> float | None:
        done, total = self.measure()
        now = time.monotonic()
        if now - self._marks[1][0] > (now - self._began) / 2 and done > self._marks[1][1]:
            self._marks = [self._marks[1], (now, done)]
        then, before = self._marks[0]
        return (total - done) * (now - then) / (done - before) if total and done > before else None
