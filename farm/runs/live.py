"""A run in progress, as its driver sees it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.basics.growing_file import GrowingFile
from farm.chemistry.system import System
from farm.runs.checkpoint import revive
from farm.runs.progress import Progress
from farm.runs.saved import Saved
from farm.scheduling.coordinator import Coordinator, Pause
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import CompiledSurface, Orbitals, Surface
from farm.scheduling.walkers import CompiledWalker, Followers, Walker, walk

if TYPE_CHECKING:
    from farm.kernels.potential import Potential

Kept = TypeVar("Kept")


class Stateful(Protocol):
    state: Any


class _EngineSurface(Surface):
    uses_engine = True

    def __init__(
        self,
        answer: Callable[[Request, Orbitals | None], Results],
        potential: "Potential | None",
        level: int | None = None,
    ) -> None:
        self._answer = answer
        self._level = level
        self.potential = potential

    def answer(self, request: Request, orbitals: Orbitals | None = None) -> Results:
        return self._answer(request._replace(level=self._level), orbitals)


class Run:
    """What a driver works with. `saved` is the checkpoint to resume from."""

    def __init__(
        self,
        coordinator: Coordinator,
        folder: Path,
        saved: Saved,
        check_lock: Callable[[], None],
        pause: Pause,
        finish_checks: Callable[[bool], None],
    ) -> None:
        self.folder = folder
        self._pause = pause
        self.engine: Surface = _EngineSurface(self._ask_the_engine, coordinator.potential)
        # The levels of the job's ladder, the cheapest first, and then the engine.
        self.levels: list[Surface] = [
            *(_EngineSurface(self._ask_the_engine, None, at) for at in range(coordinator.rungs)),
            self.engine,
        ]
        # The job's guide, unless it has yet to be fitted.
        self.guide = self.surface(coordinator.guide) if coordinator.guide else None
        self.requested = 0  # the geometries that the engine was given, other than by walkers
        self._coordinator = coordinator
        self._saved = saved
        self._check_lock = check_lock
        self._finish_checks = finish_checks
        self._followers: Followers | None = None
        self._unrevived = set(saved.once)
        self._kept: dict[str, Sequence[Stateful]] = {}
        self._files: dict[str, GrowingFile] = {}
        self._stage = Progress("start")
        self._computing = ""  # the name of the `once` that is under way

    def pause(self) -> None:
        """Let the run be saved or stopped, from within a long piece of the driver's own work."""
        self._coordinator.serve_the_begun()
        self._pause()

    def surface(self, potential: "Potential") -> CompiledSurface:
        """That of a guide or a fit."""
        return CompiledSurface(potential, self.pause)

    def evaluate(
        self,
        positions: Floats,
        *,
        gradients: bool = True,
        may_fail: bool = False,
        orbitals: Orbitals | None = None,
    ) -> Results:
        """One batch on the engine. Pass the same `orbitals` to start each SCF from the last."""
        return self.engine.evaluate(
            positions, gradients=gradients, may_fail=may_fail, orbitals=orbitals
        )

    def on_the_side(self, systems: Sequence[System]) -> list[Results]:
        """What the driver's `side_program` gives for each, all at once. A failure is NaN."""
        self._finish_checks(False)
        self._stage = Progress(self._stage.name, is_planned=False)
        return self._coordinator.on_the_side(systems, self.pause)

    def _ask_the_engine(self, request: Request, orbitals: Orbitals | None) -> Results:
        count = len(request.positions)
        if not self._coordinator.has_room_for(count):
            self._finish_checks(request.gradients)
        self.requested += count
        batch = self._coordinator.submit(request, orbitals)
        self._finish_checks(request.gradients)
        if count > 1:
            name = self._computing or self._stage.name
            self._stage = Progress(name, lambda: (count - batch.missing + batch.partly, count))
        return self._coordinator.wait(batch, self.pause)

    @property
    def gradient_error(self) -> float:
        """How far the engine's gradient may be from its energy's derivative, if it is sound."""
        return self._coordinator.gradient_error

    def once(self, name: str, compute: Callable[[], Kept]) -> Kept:
        """A value that is computed once, and then kept in the checkpoint.

        The states of any walkers that ran for it are then dropped from the checkpoint.
        """
        values = self._saved.once
        if name in self._unrevived:
            self._unrevived.remove(name)
            values[name] = revive(None, values[name])
        if name not in values:
            earlier = set(self._kept)
            outer = self._computing
            self._stage = Progress(name)
            self._computing = name
            value = compute()
            self._coordinator.check_guides()
            values[name] = value
            self._computing = outer
            self._kept = {key: group for key, group in self._kept.items() if key in earlier}
        return cast(Kept, values[name])

    def check(self, name: str, compute: Callable[[], Kept]) -> Kept:
        """As `once`, for a test of the engine. Its evaluations count as checks."""
        with self._coordinator.meter.checking():
            return self.once(name, compute)

    def begin(self, positions: Floats) -> None:
        """Start on gradients that the cheapest level will be asked for, and that may fail."""
        self._coordinator.begin(self._of_the_cheapest(positions, True))

    def begin_check(self, name: str, geometries: Callable[[], Floats]) -> None:
        """Start on the energies that this `check` will first ask the cheapest level for."""
        if name not in self._saved.once:
            self._coordinator.begin_check(self._of_the_cheapest(geometries(), False))

    def _of_the_cheapest(self, positions: Floats, gradients: bool) -> Request:
        level = 0 if self._coordinator.rungs else None
        return Request(positions, gradients, may_fail=True, level=level)

    def keep(self, name: str, group: Sequence[Stateful], may_grow: bool = True) -> None:
        """Give these their checkpointed states if there are any, and save them from now on."""
        if not may_grow and (count := len(self._saved.walkers.get(name, group))) != len(group):
            raise RunError(
                f"the checkpoint holds {count} {name}, where this job has {len(group)}. Choose a "
                "new --out, and set farm.cache to this run's cache to keep the engine's results"
            )
        for member, state in zip(group, self._saved.walkers.pop(name, ()), strict=False):
            member.state = revive(member.state, state)
        self._kept[name] = group

    def walk(self, name: str, walkers: Sequence[Walker], on: Surface | None = None) -> None:
        """Run fresh walkers to their ends, on a surface that is by default the engine's."""
        surface = on or self.engine
        self.keep(name, walkers)
        if not surface.uses_engine and name not in self._saved.on_guide:
            self._saved.on_guide.append(name)
        self._show_progress(name, walkers, not surface.uses_engine)
        is_farmed = surface.uses_engine and walkers and not isinstance(walkers[0], CompiledWalker)
        request = walkers[0].ask() if is_farmed else None
        self._finish_checks(bool(request and request.gradients))
        followers = None if surface.uses_engine else self._followers
        walk(self._coordinator, walkers, surface, self.pause, followers)
        self._coordinator.check_guides()

    @contextlib.contextmanager
    def correcting(self, corrections: Callable[[], Sequence[Walker]]) -> Iterator[None]:
        """In this block, the workers already evaluate what the walkers on a guide leave behind.

        `corrections()` gives the walkers for that, those that are new since it was last called.
        They store their results elsewhere than in their states. The block ends when they have.
        """
        self._followers = followers = Followers(self._coordinator, self.engine, corrections)
        try:
            yield
        finally:
            self._followers = None
        followers.admit()
        if followers.admitted:
            self._show_progress("corrections", followers.admitted, False)
        followers.serve(math.inf, self.pause)
        self._coordinator.check_guides()

    def _show_progress(self, name: str, walkers: Sequence[Walker], is_on_guide: bool) -> None:
        def measure() -> tuple[float, float]:
            parts = [walker.progress() for walker in walkers]
            return sum(part[0] for part in parts), sum(part[1] for part in parts)

        self._stage = Progress(name, measure, is_on_guide)

    def growing_file(self, name: str) -> GrowingFile:
        """A file in the run folder for one walker to append to, such as a trajectory."""
        if name not in self._files:
            length = self._saved.files.get(name, 0)
            self._files[name] = GrowingFile(self.folder / name, length, self._check_lock)
        return self._files[name]

    def _snapshot(self) -> Saved:
        for file in self._files.values():
            file.flush()
        states = {name: [member.state for member in group] for name, group in self._kept.items()}
        saved = self._saved
        return Saved(
            once=saved.once,
            walkers=saved.walkers | states,
            files=saved.files | {name: file.length for name, file in self._files.items()},
            on_guide=saved.on_guide,
            has_results=saved.has_results or self._coordinator.meter.results > 0,
            spin=vars(self._coordinator.spin.record),
        )
