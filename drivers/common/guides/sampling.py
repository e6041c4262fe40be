"""Ways to draw frames on a guide, for growing it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from drivers.common.guides.learner import Explorer, Round
from drivers.common.sampling.metropolis import HYBRID_WEIGHTS, evaluations_per_move, metropolis
from drivers.common.sampling.moves import DYNAMICS, Moves, tune
from drivers.common.sampling.restraints import Restraint
from drivers.common.sampling.streams import key_of, stream
from drivers.common.structure.coordinates import margin
from farm.basics.arrays import Floats
from farm.chemistry.topology import Topology
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.scheduling.walkers import CompiledWalker

_HEAT = (1.0, 1.5, 2.5, 1.0)  # hotter points show the fit where the walls are
_MILDER = (1.0, 1.25, 1.6, 1.0)  # where the least certain frames are picked, which are the hottest
_CHAINS = 24  # that go on from earlier geometries
_EVALUATIONS = 250  # of the guide in each of those, for each atom


class _Piece(CompiledWalker):
    """A short piece of sampling, which is done in one turn."""

    state: Floats

    def __init__(self, sample: Callable[[int], Floats], index: int) -> None:
        self._sample = sample
        self._index = index
        self.state = np.empty(0)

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
    run.walk(f"sampling for training {request.number + 1}", pieces, on=run.surface(request.guide))
    return np.concatenate([piece.state for piece in pieces])


def start_of(job: Job, request: Round, index: int, wall: Code) -> Floats:
    """One of the round's starts, or the job's own geometry if that one is beyond the wall."""
    x = (
        job.system.positions
        if request.starts is None
        else request.starts[index % len(request.starts)]
    )
    return np.array(x if margin(wall, x) > 0 else job.system.positions)


def classical_explorer(
    job: Job, temperature: float, wall: Code, restraints: Sequence[Restraint] = ()
) -> Explorer:
    """Short Metropolis chains, so that a poor early guide cannot lead far."""
    topology = Topology(job.system)
    atoms = len(job.system.symbols)
    restraints = restraints or [Restraint()]

    def from_the_start(request: Round, index: int) -> Floats:
        """One frame, on a guide that is quick and has fixed bonds."""
        moves = Moves.of(topology, 1 / temperature / _HEAT[index % len(_HEAT)], wall)
        weights = moves.weights * [1, request.number > 0, 1, 1]  # no torsion has a barrier yet
        length = atoms * (300 if request.number else 5 + index % 8 * 5)
        x = start_of(job, request, index, wall)
        rng = stream(key_of(job, 0, request.number), index)
        sizes = moves.first_sizes()
        tally = np.zeros((2, len(weights)))
        metropolis(moves, weights, request.guide, x, sizes, length, rng, tally)
        return x[None]

    def going_on(request: Round, index: int) -> Floats:
        """The frames of a chain from an earlier geometry, under one of the restraints."""
        beta = 1 / temperature / _MILDER[index % len(_MILDER)]
        moves = Moves.of(topology, beta, wall, HYBRID_WEIGHTS, follows_bonds=True)
        moves = moves._replace(restraint=restraints[index * len(restraints) // chains])
        x = start_of(job, request, index, wall)
        rng = stream(key_of(job, 0, request.number), index)
        sizes = moves.first_sizes()
        frames = np.empty((-(-request.frames // chains), *x.shape))
        evaluations = min(_EVALUATIONS, 20 * 3**request.number) * atoms / len(frames)
        for frame in frames:
            length = 1 + int(evaluations / evaluations_per_move(moves.weights))
            tally = np.zeros((2, len(sizes)))
            metropolis(moves, moves.weights, request.guide, x, sizes, length, rng, tally)
            tune(sizes, tally * (np.arange(len(sizes)) == DYNAMICS), 1.5)
            frame[:] = x
        return frames

    chains = max(_CHAINS, 2 * len(restraints))

    def sample(run: Run, request: Round) -> Floats:
        if request.starts is None:
            return in_pieces(run, request, partial(from_the_start, request), request.frames)
        return in_pieces(run, request, partial(going_on, request), chains)

    return sample
