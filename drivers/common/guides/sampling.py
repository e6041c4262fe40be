"""Ways to draw frames on a guide, for growing it and for checking it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from drivers.common.guides.learner import Round, Sampler
from drivers.common.sampling import moves
from drivers.common.sampling.streams import key_of, stream
from drivers.common.structure.coordinates import margin
from farm.basics.arrays import Floats, Integers
from farm.chemistry.topology import Topology
from farm.engines.learned.kernel import Alarm
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.scheduling.walkers import CompiledWalker

_HEAT = (1.0, 1.5, 2.5, 1.0)  # hotter points show the fit where the walls are
_CHAINS = 24  # that go on from earlier geometries


class _Piece(CompiledWalker):
    """A short piece of sampling, which is done in one turn."""

    state: Floats

    def __init__(self, sample: Callable[[int], Floats], index: int) -> None:
        self._sample, self._index, self.state = sample, index, np.empty(0)

    def is_finished(self) -> bool:
        return self.state.ndim > 1

    def progress(self) -> tuple[float, float]:
        return self.is_finished(), 1

    def advance(self, potential: Potential, rounds: int) -> int:
        self.state = self._sample(self._index)
        return 0


def in_pieces(run: Run, request: Round, sample: Callable[[int], Floats], count: int) -> Floats:
    """The frames of `sample(0)`, `sample(1)` and so on, which share the coordinator's cores."""
    pieces = [_Piece(sample, index) for index in range(count)]
    run.walk(f"sampling for training {request.number + 1}", pieces, on=request.guide)
    return np.concatenate([piece.state for piece in pieces])


def start_of(job: Job, request: Round, index: int, wall: Code) -> Floats:
    """One of the round's starts, or the job's own geometry if that one is beyond the wall."""
    x = (
        job.system.positions
        if request.starts is None
        else request.starts[index % len(request.starts)]
    )
    return np.array(x if margin(wall, x) > 0 else job.system.positions)


def classical_sampler(
    job: Job, temperature: float, wall: Code, restraints: Sequence[moves.Restraint] = ()
) -> Sampler:
    """Short Metropolis chains, so that a poor early guide cannot lead far."""
    usual = moves.Moves.of(Topology(job.system), 1 / temperature, wall)
    atoms, restraints = len(job.system.symbols), restraints or [usual.restraint]

    def sample(run: Run, request: Round) -> Floats:
        key, sizes = key_of(job, 0, request.number), np.array(moves.FIRST_SIZES)
        weights = usual.weights * [1, request.number > 0, 1, 1]  # no torsion has a barrier yet
        chains = request.frames if request.starts is None else max(_CHAINS, 2 * len(restraints))

        def chain(index: int) -> Floats:
            own = usual._replace(beta=usual.beta / _HEAT[index % len(_HEAT)])
            length, count = atoms * (300 if request.number else 5 + index % 8 * 5), 1
            if request.starts is not None:
                own = own._replace(restraint=restraints[index * len(restraints) // chains])
                count = -(-request.frames // chains)
            x, rng, tally = (
                start_of(job, request, index, wall),
                stream(key, index),
                np.zeros((2, 4)),
            )
            frames = np.empty((count, *x.shape))
            for frame in frames:
                moves.metropolis(
                    own, weights, request.guide, x, sizes, -(-length // count), rng, tally
                )
                frame[:] = x
            return frames

        return in_pieces(run, request, chain, chains)

    return sample


class Watchable(Protocol):
    state: Any

    @property
    def rounds(self) -> int:
        """How many it has advanced by."""

    def frame(self) -> Floats | None:
        """A geometry that it holds now, unless it is still equilibrating."""

    def advance(self, potential: Potential, rounds: int) -> int: ...
    def is_finished(self) -> bool: ...
    def progress(self) -> tuple[float, float]: ...


class _Album(NamedTuple):
    inner: Any  # the walker's own state
    stride: Integers
    frames: list[Floats]
    strayed: Integers  # 1 once it has been where a learned guide extrapolates


class Watched(CompiledWalker):
    """A walker on a guide, which leaves from `least` to twice so many evenly spaced frames."""

    def __init__(self, walker: Watchable, least: int, alarm: Alarm | None) -> None:
        self._walker, self._least, self._alarm = walker, least, alarm
        self._strayed = np.zeros(1, np.int64)
        self._stride, self._frames = np.array([4]), list[Floats]()

    @property
    def state(self) -> _Album:
        return _Album(self._walker.state, self._stride, self._frames, self._strayed)

    @state.setter
    def state(self, album: _Album) -> None:
        self._walker.state, self._stride, self._frames, self._strayed = album

    def is_finished(self) -> bool:
        return self._walker.is_finished()

    def progress(self) -> tuple[float, float]:
        return self._walker.progress()

    def advance(self, potential: Potential, rounds: int) -> int:
        walker, stride = self._walker, int(self._stride[0])
        due = walker.rounds + stride - walker.rounds % stride
        potential = self._alarm.reset() if self._alarm else potential
        evaluations = walker.advance(potential, min(rounds, due - walker.rounds))
        self._strayed |= bool(self._alarm and self._alarm.has_rung())
        if walker.rounds == due and (frame := walker.frame()) is not None:
            self._frames.append(frame.copy())
            if len(self._frames) >= 2 * self._least:
                self._frames, self._stride = self._frames[1::2], 2 * self._stride
        return evaluations


def watch(
    run: Run,
    name: str,
    walkers: Sequence[Watchable],
    guide: Potential,
    frames: int,
    alarm: Alarm | None = None,
) -> tuple[Floats, float]:
    """Run walkers on a guide, and return at least about so many frames, with each one's last.

    Also returns the share of them that set the alarm off.
    """
    watched = [Watched(walker, max(2, -(-frames // len(walkers))), alarm) for walker in walkers]
    run.walk(name, watched, on=guide)
    last = [frame for walker in walkers if (frame := walker.frame()) is not None]
    seen = np.array([*(frame for own in watched for frame in own.state.frames), *last])
    return seen, float(np.mean([own.state.strayed for own in watched]))
