"""Geometries from the canonical or the microcanonical ensemble, each by its own short chain."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.sampling.moves import FIRST_SIZES, Moves, choose, make, pick_kind
from drivers.common.sampling.sampler import Observer, Sampler
from drivers.common.sampling.streams import stream, uniform
from drivers.common.structure.coordinates import margin
from drivers.common.structure.rigid import inertia
from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel
from farm.kernels.potential import Potential, energy_at
from farm.kernels.vectors import determinant
from farm.scheduling.requests import Request, Results


class Ensemble(NamedTuple):
    """A canonical distribution of geometries, or a microcanonical one if `moves.beta` is zero."""

    moves: Moves
    masses: Floats
    energy: float = 0.0  # the total, on the engine's scale
    is_free: bool = True


class Walk(NamedTuple):
    """The state of a short chain, with the geometries that it has kept."""

    step: Integers
    x: Floats
    energy: Floats
    sizes: Floats
    kept: Floats


@kernel
def log_weight(ensemble: Ensemble, x: Floats, potential: float, has_moments: bool) -> float:
    """The logarithm of a geometry's probability in the ensemble.

    At a fixed energy E and no angular momentum, the probability is (E - V)^(n/2 - 1) / sqrt(Ia Ib
    Ic) for n vibrations (Schranz, Nordholm and Nyman, 1991).
    """
    if ensemble.moves.beta:
        return -ensemble.moves.beta * potential
    if not potential < ensemble.energy:
        return -math.inf
    freedom = x.size
    if ensemble.is_free:
        freedom -= 5 if len(x) == 2 else 6
    weight = (freedom / 2 - 1) * math.log(ensemble.energy - potential)
    if not (ensemble.is_free and has_moments):
        return weight
    tensor = inertia(x, ensemble.masses)
    moment = (tensor[0][0] + tensor[1][1] + tensor[2][2]) / 2
    return weight - math.log(moment if len(x) == 2 else math.sqrt(determinant(tensor)))


@kernel
def _propose(ensemble: Ensemble, key: int, walk: Walk) -> tuple[Floats, int, float]:
    """The trial, unless it is beyond the wall, its kind, and the logarithm of a random number."""
    rng = stream(key, walk.step[0])
    moves = ensemble.moves
    trial = walk.x.copy()
    kind, stretch = pick_kind(moves.weights, rng)
    make(choose(moves, trial, kind, walk.sizes[kind] * stretch, rng), moves.members, trial)
    kept = int(margin(moves.wall, trial) > 0)
    return trial.reshape((1, *trial.shape))[:kept], kind, math.log(uniform(rng))


@kernel
def _settle(
    ensemble: Ensemble, walk: Walk, proposal: tuple[Floats, int, float], energy: float, tuning: int
) -> None:
    trials, kind, chance = proposal
    # A straight molecule has an infinite weight, so the first moves leave its moments out.
    has_moments = 4 * walk.step[0] >= tuning
    before = log_weight(ensemble, walk.x, walk.energy[0], has_moments)
    is_accepted = (
        len(trials) > 0 and log_weight(ensemble, trials[0], energy, has_moments) - before > chance
    )
    if is_accepted:
        walk.energy[0] = energy
        for atom in range(len(walk.x)):
            for axis in range(walk.x.shape[1]):
                walk.x[atom, axis] = trials[0, atom, axis]
    if walk.step[0] < tuning:
        walk.sizes[kind] = min(walk.sizes[kind] * math.exp(0.1 * (is_accepted - 0.35)), math.pi)
    walk.step[0] += 1


@kernel
def _steps(
    ensemble: Ensemble, key: int, walk: Walk, potential: Potential, count: int, tuning: int
) -> None:
    scratch = np.empty(walk.x.shape)
    for _ in range(count):
        proposal = _propose(ensemble, key, walk)
        energy = energy_at(potential, proposal[0][0], scratch) if len(proposal[0]) else math.nan
        _settle(ensemble, walk, proposal, energy, tuning)


class Draw(Sampler):
    """A chain from a start whose energy is known. A move on which the engine fails is rejected."""

    state: Walk

    def __init__(self, ensemble: Ensemble, x: Floats, energy: float, key: int, moves: int) -> None:
        self.end = moves
        self._ensemble = ensemble
        self._key = key
        self._tuning = moves // 4
        self.state = Walk(
            step=np.zeros(1, np.int64),
            x=x.copy(),
            energy=np.array([energy]),
            sizes=np.array(FIRST_SIZES),
            kept=np.empty((0, *x.shape)),
        )

    def keeping(self, count: int, apart: int) -> "Draw":
        """Tune throughout its moves, and then go on for so many geometries, so many moves apart."""
        self._tuning = self.end
        self.end += count * apart
        self.state = self.state._replace(kept=np.zeros((count, *self.state.x.shape)))
        self.observers = [Observer(Draw._keep, apart, self._tuning + apart)]
        return self

    def _keep(self) -> None:
        _, apart, first = self.observers[0]
        self.state.kept[(self.rounds - first) // apart] = self.state.x

    def frames(self) -> list[Floats]:
        return [*self.state.kept[:-1], self.state.x]

    @property
    def rounds(self) -> int:
        return int(self.state.step[0])

    def request(self) -> Request:
        return Request(_propose(self._ensemble, self._key, self.state)[0], False, may_fail=True)

    def step(self, results: Results) -> None:
        proposal = _propose(self._ensemble, self._key, self.state)
        _settle(self._ensemble, self.state, proposal, results.energies.sum(), self._tuning)

    def steps(self, potential: Potential, count: int) -> int:
        _steps(self._ensemble, self._key, self.state, potential, count, self._tuning)
        return count
