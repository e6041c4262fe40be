"""The audits of the engine that a run has made, and what they found."""

from collections.abc import Callable

from drivers.common.guides.audit import Audit, Roughness
from farm.basics.advice import explained, topic_of
from farm.chemistry.points import Points
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

_GENERAL = "testing the engine"


class Verdicts:
    """Each audit is made once, however often it is asked for.

    `likeness` gives the guide so far, as it would be for the level that gives gradients.
    """

    def __init__(self, job: Job, temperature: float, likeness: Callable[[], Surface]) -> None:
        self._is_wanted = bool(job.guide and job.farm.check_gradient and not job.engine.is_compiled)
        self._temperature = temperature
        self._likeness = likeness
        self._worst = Roughness()
        self._costs: dict[str, int] = {}

    @property
    def cost(self) -> int:
        """The evaluations of all audits."""
        return sum(self._costs.values())

    def begin(self, run: Run, points: Callable[[], Points]) -> None:
        """Give the workers the start of `audit`, while the driver does something else."""
        if self._is_wanted:
            run.begin_check(_GENERAL, lambda: self._auditor(run).first_geometries(points()))

    def audit(self, run: Run, tolerance: float, points: Callable[[], Points]) -> None:
        """`tolerance` is the relative error of a gradient that the results could bear."""
        self._make(run, _GENERAL, lambda audit: audit.findings(points(), tolerance))

    def finds_a_jump(self, run: Run, name: str, points: Callable[[], Points]) -> bool:
        """Whether the engine's energy jumps near the one of these points that is missed by most."""
        found = self._make(run, name, lambda audit: Roughness(jump=audit.jump(points())))
        return found.jumps_beyond(self._worst.noise)

    def _auditor(self, run: Run) -> Audit:
        return Audit(run, self._likeness(), self._temperature)

    def _make(self, run: Run, name: str, test: Callable[[Audit], Roughness]) -> Roughness:
        def tested() -> tuple[float, float, int]:
            before = run.requested
            return *test(self._auditor(run)), run.requested - before

        if not self._is_wanted:
            return Roughness()
        noise, jump, self._costs[name] = run.check(name, tested)
        self._worst = Roughness(max(self._worst.noise, noise), max(self._worst.jump, jump))
        return Roughness(noise, jump)

    def among(self, warnings: list[str]) -> list[str]:
        """A fault of the engine comes first, and the guide is then not to blame for its misses."""
        if not (faults := self._worst.warnings()):
            return warnings
        spoiled = explained("poor-guide", "This fault of the engine spoils its own correction.")
        return faults + [spoiled if topic_of(text) == "poor-guide" else text for text in warnings]
