"""A Markov chain as a sampler, which can look down its tree of acceptances and rejections."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from drivers.common.rates.observing import DISTANCE, SAMPLE
from drivers.common.sampling.sampler import Sampler
from drivers.common.statistics.blocks import Blocks
from drivers.mc import chain
from drivers.mc.chain import Chain, ChainSetup, Proposal
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.system import System
from farm.kernels.potential import Potential
from farm.scheduling.requests import Request, Results
from farm.scheduling.speculation import Guess, Speculator

_HOPELESS = 10  # failures, once they are also half of all steps


class MarkovChain(Sampler, Speculator):
    """It goes on from where `before` ended.

    It `keeps` so many proposals, and so many frames that are `nearest` to each dividing surface.
    """

    state: Chain
    asks_in_threads = True

    def __init__(
        self,
        system: System,
        rules: ChainSetup,
        steps: int,
        before: Chain | None = None,
        keeps: int = 0,
        pairs: Blocks | None = None,
        nearest: int = 0,
    ) -> None:
        self.end = steps
        self.rules = rules._replace(keep_every=max(1, steps // max(keeps, 1)))
        self.keeps_orbitals = rules.plain_fraction == 1  # a guide's proposal is far away
        counts = np.zeros(chain.ROWS + 1, dtype=np.int64)
        counts[chain.STRIDE] = 1
        width = 1 + 2 * rules.coordinates.outputs + rules.conditions.outputs + rules.records_guide
        frames = len(rules.surfaces[1]), nearest, SAMPLE + width + system.positions.size
        self.state = Chain(
            counts=counts,
            x=(before.x if before else system.positions).copy(),
            observed=np.array([before.observed[chain.ENERGY] if before else math.nan, 0.0]),
            sizes=np.array(before.sizes if before else [rules.moves.first_sizes()] * 2),
            series=np.zeros((0, width)),
            differences=np.zeros(len(chain.DIFFERENCES) + 3),
            kept=np.full((keeps, 1 + system.positions.size), math.nan),
            pairs=pairs or Blocks.empty(0),
            nearest=np.full(frames, math.inf) if nearest else np.zeros((0, 0, 0)),
            seen=np.zeros(1, dtype=np.int64),
        )
        self._proposals: dict[int, dict[bytes, Proposal]] = {}  # by step, then by their start
        self._recent: deque[float] = deque(maxlen=200)  # of `chain.difference`

    @property
    def rounds(self) -> int:
        return int(self.state.counts[chain.STEP])

    @property
    def series(self) -> Floats:
        return self.state.series[: self.state.counts[chain.ROWS]]

    def has_frames_of_other_surfaces(self, fresh: Chain) -> bool:
        """Whether a dividing surface has moved since this state was stored."""
        nearest = self.state.nearest
        if not fresh.nearest.size or nearest.shape != fresh.nearest.shape:
            return bool(fresh.nearest.size)
        for rows, (column, _), level in zip(nearest, *self.rules.surfaces, strict=True):
            rows = rows[np.isfinite(rows[:, DISTANCE])]
            if not np.allclose(np.abs(rows[:, SAMPLE + column] - level), rows[:, DISTANCE]):
                return True
        return False

    def begin_again(self, fresh: Chain) -> None:
        """Its observers have already seen the steps that it will repeat."""
        seen = max(self.rounds, int(self.state.seen[0]))
        self.state = fresh._replace(seen=np.array([seen]))

    def observe(self, wanted: int) -> int:
        repeated = int(self.state.seen[0]) - self.rounds
        return min(wanted, repeated) if repeated > 0 else super().observe(wanted)

    def request(self) -> Request:
        if math.isnan(self.state.observed[chain.ENERGY]):
            return Request(self.state.x[None], gradients=False)
        return _request(self._proposal(self.rounds, self.state.x, self.state.sizes))

    def tell(self, results: Results) -> None:
        if math.isnan(self.state.observed[chain.ENERGY]):  # the start's energy is no round
            self.state.observed[chain.ENERGY] = results.energies[0]
        else:
            super().tell(results)

    def step(self, results: Results) -> None:
        before = self.state.observed[chain.ENERGY]
        proposal = self._proposal(self.rounds, self.state.x, self.state.sizes)
        del self._proposals[self.rounds]
        energy = results.energies[0] if proposal.has_moved else before
        if results.errors and self.state.counts[chain.FAILED] >= max(_HOPELESS, self.rounds / 2):
            raise RunError(f"the engine fails on most proposals: {results.errors[0]}")
        if proposal.has_moved:
            self._recent.append(chain.difference(self.rules.moves.beta, proposal, before, energy))
        self._make_room(1)
        chain.settle(self.rules, self.state, proposal, energy)

    def steps(self, potential: Potential, count: int) -> int:
        self._make_room(count)
        evaluations = chain.steps(self.rules, self.state, potential, count)
        if not math.isfinite(self.state.observed[chain.ENERGY]):
            raise RunError("the energy of the chain's geometry is not a finite number")
        return evaluations

    def guess(self, known: Callable[[Request], Results | bool]) -> Guess | None:
        """A best-first search. A node is a later state, whose energy may not be known yet."""
        order = itertools.count()
        recent = np.array(self._recent)
        state = self.state
        present = state.observed[chain.ENERGY]
        nodes = [(-1.0, next(order), self.rounds, state.x, state.sizes, present)]
        while nodes and not math.isnan(present):
            chance, _, step, x, sizes, before = heapq.heappop(nodes)
            if step >= self.end:
                continue
            proposal = self._proposal(step, x, sizes)
            answer = step == self.rounds or not proposal.has_moved or known(_request(proposal))
            if answer is False:
                return Guess(-chance, _request(proposal))
            after = answer.energies[0] if isinstance(answer, Results) else math.nan
            excess = chain.difference(self.rules.moves.beta, proposal, before, after)
            if not proposal.has_moved or math.isfinite(excess):
                accepts = float(excess < proposal.threshold)
            else:
                accepts = (np.count_nonzero(recent < proposal.threshold) + 1) / (len(recent) + 2)
            for is_accepted, share in ((True, accepts), (False, 1 - accepts)):
                tuned = sizes.copy()
                if step < self.rules.tuning:
                    chain.retune(tuned, step, proposal, is_accepted)
                y, energy = (proposal.x, after) if is_accepted else (x, before)
                if share:
                    heapq.heappush(nodes, (chance * share, next(order), step + 1, y, tuned, energy))
        return None

    def _proposal(self, step: int, x: Floats, sizes: Floats) -> Proposal:
        made = self._proposals.setdefault(step, {})
        start = x.tobytes() + sizes.tobytes()
        if start not in made:
            made[start] = chain.propose(self.rules, step, x, sizes)
        return made[start]

    def _make_room(self, rounds: int) -> None:
        """For the samples of so many rounds."""
        series = self.state.series
        needed = min(self.rounds + rounds, chain.MAX_ROWS)
        if len(series) < needed and self.rules.takes_samples:
            more = min(2 * needed, chain.MAX_ROWS) - len(series)
            self.state = self.state._replace(series=np.pad(series, ((0, more), (0, 0))))


Windows = dict[str, list[MarkovChain]]  # the chains in each, and under "" the free ones


def _request(proposal: Proposal) -> Request:
    """A proposal that has not moved asks for nothing."""
    positions = proposal.x[None] if proposal.has_moved else np.empty((0, *proposal.x.shape))
    return Request(positions, gradients=False, may_fail=True)
