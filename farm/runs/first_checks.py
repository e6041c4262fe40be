"""The tests of the engine that a run makes once: its spin state, and its gradient.

The workers begin them at once. They are judged before the driver sees any result, so workers that
they leave idle can already take its first batch.
"""

from collections.abc import Callable
from itertools import chain
from typing import Any

from farm.runs.checked import Checked
from farm.runs.gradient_check import check_gradients, gradient_requests
from farm.runs.results import uses_gradients
from farm.runs.spin_check import check_spins, spin_requests
from farm.scheduling.coordinator import Coordinator, Pause
from farm.scheduling.requests import Request

SPINS, GRADIENTS = "is_spin_checked", "is_checked"  # as run.json names them


class FirstChecks:
    """`passed` is given the name and the warnings of each one that is, to note in `record`."""

    def __init__(
        self,
        checked: Checked,
        coordinator: Coordinator,
        record: dict[str, Any],
        pause: Pause,
        passed: Callable[[str, list[str]], None],
    ) -> None:
        self._checked = checked
        self._coordinator = coordinator
        self._pause = pause
        self._passed = passed
        self._record = record
        self._uses_gradients = uses_gradients(checked.driver.plan())

    @property
    def due(self) -> list[str]:
        with_gradients = self._uses_gradients and self._checked.driver.job.farm.check_gradient
        wanted = [SPINS, GRADIENTS] if with_gradients else [SPINS]
        return [name for name in wanted if not self._record[name]]

    def begin(self) -> None:
        requests: list[Request] = []
        if SPINS in self.due:
            requests += chain.from_iterable(spin_requests(self._checked).values())
        if GRADIENTS in self.due:
            requests += gradient_requests(self._checked)
        for request in requests:
            self._coordinator.begin_check(request)

    def finish(self, gradients: bool = False) -> None:
        """A user's driver may ask for `gradients`, although its plan has none."""
        self._uses_gradients |= gradients
        meter = self._coordinator.meter
        for name in self.due:
            check = check_spins if name == SPINS else check_gradients
            try:
                with meter.checking():
                    warnings = check(self._checked, self._coordinator, self._pause)
            except BaseException:  # the run then has no results, and so its job may be mended
                meter.checks = meter.computed + meter.cache_hits
                raise
            self._passed(name, warnings)
