"""The tests of the engine that a run makes once: its spin state, and its gradient.

The workers begin them at once. They are judged before the driver sees any result, so workers that
they leave idle can already take its first batch.
"""

from collections.abc import Callable
from typing import Any

from farm.runs.checked import Checked
from farm.runs.results import uses_gradients
from farm.scheduling.coordinator import Coordinator, Pause

SPINS, GRADIENTS = "is_spin_checked", "is_checked"  # as run.json names them


class FirstChecks:
    """`passed` is given the name of each one that is, and its warnings."""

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
        checks = {SPINS: checked.check_spins}
        if checked.driver.job.farm.check_gradient:
            checks[GRADIENTS] = checked.check_gradients
        self._left = {name: check for name, check in checks.items() if not record[name]}
        self._are_gradients_due = bool(self._left) and uses_gradients(checked.driver.plan())

    @property
    def due(self) -> list[str]:
        return [name for name in self._left if name == SPINS or self._are_gradients_due]

    def begin(self) -> None:
        if due := self.due:
            for request in self._checked.first_checks(SPINS in due, GRADIENTS in due):
                self._coordinator.begin_check(request)

    def finish(self, gradients: bool = False) -> None:
        """A user's driver may ask for `gradients`, although its plan has none."""
        self._are_gradients_due |= gradients
        meter = self._coordinator.meter
        for name in self.due:
            try:
                with meter.checking():
                    warnings = self._left[name](self._coordinator, self._pause)
            except BaseException:  # the run then has no results, and so its job may be mended
                meter.checks = meter.computed + meter.cache_hits
                raise
            del self._left[name]
            self._passed(name, warnings)
