"""How long a whole run will still take, from its driver's plan and the times so far."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from farm.chemistry.system import System
from farm.runs.checked import Checked
from farm.runs.folder import Earlier
from farm.runs.progress import Progress
from farm.runs.results import GuideWork, Stage
from farm.scheduling.coordinator import Coordinator

if TYPE_CHECKING:
    from farm.kernels.potential import Potential

_UNFORESEEN = 0.02  # of the time so far, which is always taken to be left


def waves(plan: Sequence[Stage], workers: int) -> int:
    """The evaluations that must follow one another, on so many workers."""
    return sum(stage.rounds * -(-stage.walkers * stage.batch // workers) for stage in plan)


def seconds_on_guide(guide: "Potential", system: System) -> float:
    from farm.kernels.potential import predict  # Numba is slow to import

    batch = system.positions[None].repeat(64, 0)
    predict(guide, batch[:2])
    started = time.thread_time()
    predict(guide, batch)
    return (time.thread_time() - started) / len(batch)


class TimeLeft:
    """`totals` are those of the summary."""

    def __init__(self, checked: Checked, coordinator: Coordinator, earlier: Earlier) -> None:
        self._checked = checked
        self._coordinator = coordinator
        self._plan: list[Stage] | None = None
        self._work = GuideWork(0, 1)
        self._guide_seconds = 0.0  # for one of its evaluations, with all cores at work
        self._fraction = earlier.fraction
        self._spent = earlier.totals.get("wall_seconds", 0.0)

    def revise(self) -> None:
        """A plan changes as the run goes, as when its guide needs fewer points than it may have."""
        coordinator = self._coordinator
        meter = coordinator.meter
        self._plan = self._checked.farmed_plan()
        if not (work := self._checked.driver.guide_work()):
            return
        each = 0.0
        if meter.on_guide:
            each = meter.compiled_seconds_here + meter.compiled_seconds_on_workers
            each /= meter.on_guide
        elif work.stand_in:
            each = seconds_on_guide(work.stand_in, coordinator.system)
        self._work = work
        self._guide_seconds = each / max(1, min(work.walkers, coordinator.cores))

    def _on_the_engine(self, plan: Sequence[Stage], totals: Mapping[str, Any]) -> float | None:
        """None until every level that has work left has been timed."""
        meter = self._coordinator.meter
        levels = [*range(self._coordinator.rungs), None]
        counts = totals.get("by_level") or [totals["computed"] - totals["checks"]]
        done = Counter(dict(zip(levels, counts, strict=True)))
        usual = meter.busy_seconds / meter.computed if meter.computed else None
        seconds = 0.0
        for stage in plan:
            level = levels[0] if stage.gradients else stage.level
            left = min(stage.evaluations, stage.evaluations - done[level])
            done[level] -= stage.evaluations
            each = meter.latest_seconds.get(level) if "by_level" in totals else usual
            if left > 0:
                if each is None:
                    return None
                seconds += each * waves([stage], max(1, meter.workers)) * left / stage.evaluations
        return seconds

    def summary(self, totals: Mapping[str, Any], stage: Progress) -> dict[str, float | None]:
        """The present stage's own pace counts too, but not on a ladder, whose levels differ so.

        The fraction closes its gap to 1 smoothly, and waits whenever it has got ahead of the time.
        """
        in_stage = stage.seconds_left()
        farmed = None if self._plan is None else self._on_the_engine(self._plan, totals)
        if farmed is None or not stage.is_planned:
            return {"fraction": self._fraction, "seconds_left": None}
        evaluations = max(0, self._work.evaluations - totals["on_guide"])
        guided = self._work.fit_seconds + evaluations * self._guide_seconds
        if in_stage is not None and stage.is_on_guide:
            guided = max(guided, in_stage)
        elif in_stage is not None and not (farmed and self._coordinator.rungs):
            farmed = max(farmed, in_stage)
        spent = totals["wall_seconds"]
        left = farmed + guided
        since = spent - self._spent
        before = self._fraction or 0.0
        ahead = left + _UNFORESEEN * spent
        closing = before + (1 - before) * since / (since + ahead)
        self._fraction = max(before, min(closing, spent / (spent + ahead)))
        self._spent = spent
        return {"fraction": self._fraction, "seconds_left": left}
