"""A run in progress, as its driver sees it."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from farm.basics.arrays import Floats
from farm.basics.tape import Tape
from farm.runs.checkpoint import revive
from farm.runs.saved import Saved
from farm.scheduling.coordinator import Coordinator, Pause
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import CompiledWalker, Followers, Walker, walk

if TYPE_CHECKING:
    from farm.kernels.potential import Potential

Kept = TypeVar("Kept")


class _Stage:
    """How far a part of the run has come, and how long the rest will take."""

    def __init__(self, name: str, measure: Callable[[], tuple[float, float]]) -> None:
        self.name, self._measure = name, measure
        # The rate is that of the later part, since a replay from the cache may come first.
        self._began = time.monotonic()
        self._marks = [(self._began, measure()[0])] * 2

    def progress(self) -> dict[str, Any]:
        (done, total), now = self._measure(), time.monotonic()
        if now - self._marks[1][0] > (now - self._began) / 2 and done > self._marks[1][1]:
            self._marks = [self._marks[1], (now, done)]
        then, before = self._marks[0]
        left = (total - done) * (now - then) / (done - before) if total and done > before else None
        return {
            "stage": self.name,
            "fraction": done / total if total else None,
            "seconds_left": left,
        }


class Run:
    """What a driver works with. `saved` is the checkpoint to resume from."""

    def __init__(
        self,
        coordinator: Coordinator,
        folder: Path,
        saved: Saved,
        check_lock: Callable[[], None],
        pause: Pause,
        before_gradients: Callable[[], None],
    ) -> None:
        self.folder = folder
        self.requested = 0  # the geometries that `evaluate` has been given
        self._coordinator, self._saved, self._check_lock = coordinator, saved, check_lock
        self._before_gradients, self._is_fresh = before_gradients, not saved
        self._pause, self._unrevived = pause, set(saved.once)
        self._walkers: dict[str, Sequence[Walker]] = {}
        self._tapes: dict[str, Tape] = {}
        self._stage = _Stage("start", lambda: (0, 0))
        self._computing = ""  # the name of the `once` that is under way

    def evaluate(
        self,
        positions: Floats,
        *,
        gradients: bool = True,
        may_fail: bool = False,
        orbitals: dict[int, bytes] | None = None,
    ) -> Results:
        """One batch. Pass the same dictionary as `orbitals` to start each SCF from the last."""
        if gradients:
            self._before_gradients()
        self.requested += len(positions)
        batch = self._coordinator.submit(Request(positions, gradients, may_fail), orbitals)
        if (count := len(positions)) > 1:
            self._stage = _Stage(
                self._computing or self._stage.name, lambda: (count - batch.missing, count)
            )
        return self._coordinator.wait(batch, self._pause)

    def check(self, name: str, compute: Callable[[], Kept]) -> Kept:
        """As `once`, for a test of the engine. Its evaluations count as checks."""
        with self._coordinator.meter.checking():
            return self.once(name, compute)

    @property
    def gradient_error(self) -> float:
        """How far the engine's gradient may be from its energy's derivative, if it is sound."""
        return self._coordinator.gradient_error

    def once(self, name: str, compute: Callable[[], Kept]) -> Kept:
        """A value that is computed once, and then kept in the checkpoint."""
        kept = self._saved.once
        if name in self._unrevived:
            self._unrevived.remove(name)
            kept[name] = revive(None, kept[name])
        if name not in kept:
            self._stage = _Stage(name, lambda: (0, 0))
            earlier, outer, self._computing = set(self._walkers), self._computing, name
            value = compute()
            self._coordinator.check_guides()
            kept[name], self._computing = value, outer
            self._walkers = {key: self._walkers[key] for key in self._walkers if key in earlier}
        return cast(Kept, kept[name])

    def follows(self, rule: str) -> bool:
        """False in a run that began before pesfarm had this rule, which then ends as it would have.

        A driver must ask before it does anything else.
        """
        return self.once(rule, lambda: self._is_fresh)

    @property
    def guide(self) -> "Potential | None":
        """The job's guide, unless it has yet to be fitted."""
        return self._coordinator.guide

    def walk(self, name: str, walkers: Sequence[Walker], on: "Potential | None" = None) -> None:
        """Run fresh walkers to their ends, from their checkpointed states if there are any.

        Compiled walkers can run `on` a guide, in the place of the engine. Inside `once`, their
        states are dropped from the checkpoint afterwards.
        """
        if on is not None and not all(isinstance(own, CompiledWalker) for own in walkers):
            raise TypeError("only pesfarm's own compiled walkers can run on a guide")
        self._enter(name, walkers, on)
        if on is None and walkers and not isinstance(walkers[0], CompiledWalker):
            request = walkers[0].ask()  # a user's driver may have no plan that says what it needs
            if request and request.gradients:
                self._before_gradients()
        walk(self._coordinator, walkers, on, self._pause)
        self._coordinator.check_guides()

    def walk_and_follow(
        self,
        names: tuple[str, str],
        walkers: Sequence[Walker],
        on: "Potential | None",
        followers: Callable[[int], Sequence[Walker]],
    ) -> None:
        """Two stages, of which the second starts on the workers while the first goes on.

        `followers(n)` gives the second stage's walkers that are ready, but for the first n.
        """
        saved, known = self._saved.walkers.get(names[1], ()), list[Walker]()

        def ready() -> Sequence[Walker]:
            new = followers(len(known))
            for walker, state in zip(new, saved[len(known) :], strict=False):
                walker.state = revive(walker.state, state)
            known.extend(new)
            if len(known) >= len(saved):
                self._walkers[names[1]] = known
            return new

        self._enter(names[0], walkers, on)
        following = Followers(self._coordinator, ready)
        walk(self._coordinator, walkers, on, self._pause, following if on else None)
        following.admit()
        self._saved.walkers.pop(names[1], None)
        self._enter(names[1], known, None)
        following.serve(math.inf, self._pause)
        self._coordinator.check_guides()

    def _enter(self, name: str, walkers: Sequence[Walker], on: "Potential | None") -> None:
        for walker, state in zip(walkers, self._saved.walkers.pop(name, ()), strict=False):
            walker.state = revive(walker.state, state)
        self._walkers[name] = walkers
        if on is not None and name not in self._saved.on_guide:
            self._saved.on_guide.append(name)

        def measure() -> tuple[float, float]:
            parts = [walker.progress() for walker in walkers]
            return sum(part[0] for part in parts), sum(part[1] for part in parts)

        self._stage = _Stage(name, measure)

    def pause(self) -> None:
        """Let the run be saved or stopped, from within a long piece of the driver's own work."""
        self._pause()

    def tape(self, name: str) -> Tape:
        """A file in the run folder for one walker to append to, such as a trajectory."""
        if name not in self._tapes:
            self._tapes[name] = Tape(
                self.folder / name, self._saved.tapes.get(name, 0), self._check_lock
            )
        return self._tapes[name]

    def _progress(self) -> dict[str, Any]:
        return self._stage.progress()

    def _snapshot(self) -> Saved:
        for tape in self._tapes.values():
            tape.flush()
        states = {name: [walker.state for walker in group] for name, group in self._walkers.items()}
        saved, meter = self._saved, self._coordinator.meter
        return Saved(
            once=saved.once,
            walkers=saved.walkers | states,
            tapes=saved.tapes | {name: tape.length for name, tape in self._tapes.items()},
            on_guide=saved.on_guide,
            has_results=saved.has_results or meter.results > 0,
            spin=vars(self._coordinator.spin.record),
        )
