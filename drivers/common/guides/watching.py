"""Walkers on a guide that leave frames, by which the engine can check it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.kernels.extrapolation import ExtrapolationMonitor
from farm.kernels.potential import Potential
from farm.runs.live import Run
from farm.scheduling.walkers import CompiledWalker


class Watchable(Protocol):
    """A sampler, or several trajectories that move in step."""

    state: Any
    size: int  # it may hold several trajectories

    @property
    def batch(self) -> Sequence[int]:
        """Those that it last advanced, in the order of their geometries."""

    @property
    def rounds(self) -> int:
        """How many it has advanced by."""

    def frames(self) -> list[Floats]:
        """Geometries that it holds now, unless it is still equilibrating."""

    def advance(self, potential: Potential, rounds: int) -> int: ...
    def is_finished(self) -> bool: ...
    def progress(self) -> tuple[float, float]: ...


class _WatchedState(NamedTuple):
    inner: Any  # the walker's own state
    stride: Integers
    frames: list[Floats]  # those of each time
    strayed: list[int]  # the trajectories that have been where a fitted guide extrapolates
    far: list[Floats]  # such a place, for each of them


class Watched(CompiledWalker):
    """A walker on a guide, which leaves frames at `least` to twice so many times."""

    def __init__(self, walker: Watchable, least: int, monitor: ExtrapolationMonitor | None) -> None:
        self._walker = walker
        self._least = least
        self._monitor = monitor
        self._strayed = list[int]()
        self._far = list[Floats]()
        self._stride = np.array([4])
        self._frames = list[Floats]()

    @property
    def state(self) -> _WatchedState:
        return _WatchedState(
            self._walker.state, self._stride, self._frames, self._strayed, self._far
        )

    @state.setter
    def state(self, state: _WatchedState) -> None:
        self._walker.state, self._stride, self._frames, self._strayed, self._far = state

    def is_finished(self) -> bool:
        return self._walker.is_finished()

    def progress(self) -> tuple[float, float]:
        return self._walker.progress()

    def advance(self, potential: Potential, rounds: int) -> int:
        walker = self._walker
        stride = int(self._stride[0])
        due = walker.rounds + stride - walker.rounds % stride
        potential = self._monitor.reset() if self._monitor else potential
        evaluations = walker.advance(potential, min(rounds, due - walker.rounds))
        if monitor := self._monitor:
            for place, member in enumerate(walker.batch):
                if monitor.has_extrapolated(place) and member not in self._strayed:
                    self._strayed.append(member)
                    self._far.append(monitor.geometry())
        if walker.rounds == due and (frames := walker.frames()):
            self._frames.append(np.array(frames))
            if len(self._frames) >= 2 * self._least:
                self._frames = self._frames[1::2]
                self._stride = 2 * self._stride
        return evaluations


class Seen(NamedTuple):
    """What walkers on a guide have left."""

    frames: Floats  # evenly spaced, and each walker's last
    far: Floats  # one from each trajectory on which the guide extrapolated, where it did
    strayed: float  # the share of those trajectories

    def all_frames(self) -> Floats:
        return np.concatenate([self.frames, self.far])


def watch(
    run: Run,
    name: str,
    walkers: Sequence[Watchable],
    guide: Potential,
    frames: int,
    is_monitored: bool = False,
) -> Seen:
    """Run walkers on a guide, for at least about so many frames."""
    count = sum(walker.size for walker in walkers)
    monitor = ExtrapolationMonitor(guide) if is_monitored else None
    watched = [Watched(walker, max(2, -(-frames // count)), monitor) for walker in walkers]
    run.walk(name, watched, on=run.surface(guide))
    seen = [frame for watcher in watched for frames in watcher.state.frames for frame in frames]
    seen += [frame for walker in walkers for frame in walker.frames()]
    far = [frame for watcher in watched for frame in watcher.state.far]
    return Seen(np.array(seen), np.reshape(far, (-1, *seen[0].shape)), len(far) / count)
