"""A path's Markov chain as a sampler. A moved segment's beads are one batch."""

import math

import numpy as np

from drivers.common.sampling.moves import FIRST_SIZES
from drivers.common.sampling.sampler import Sampler
from drivers.common.statistics.blocks import Blocks, blocks_each
from drivers.common.structure.pairs import Pairs
from drivers.pimc import sweeps
from drivers.pimc.settings import PimcSettings
from drivers.pimc.sweeps import Path, SweepSetup
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.system import System
from farm.kernels.potential import Potential
from farm.scheduling.requests import Request, Results


class PathChain(Sampler):
    """A round is one move. Their number in a sweep is tuned, so it is the sweeps that end it."""

    state: Path
    end = 2**62

    def __init__(
        self, system: System, settings: PimcSettings, rules: SweepSetup, start: Floats | None = None
    ) -> None:
        start = system.positions if start is None else start
        self.rules = rules
        self._sweeps = settings.all_sweeps
        beads = np.array([start] * settings.beads)
        self.state = Path(
            counts=np.zeros(3, dtype=np.int64),
            beads=beads,
            centroids=start.copy(),
            energies=np.full(settings.beads, math.nan),
            gradients=np.zeros(beads.shape),
            sizes=np.array([*FIRST_SIZES, min(settings.beads / 8, 16)]),
            tally=np.zeros((2, 5)),
            gap=np.zeros(1),
            samples=Blocks.empty(
                sweeps.COORDINATES + rules.coordinates.outputs, blocks=blocks_each(settings.chains)
            ),
            pairs=Pairs.of(system).histogram(settings.chains),
        )

    @property
    def rounds(self) -> int:
        return int(self.state.counts[sweeps.MOVE])

    def frames(self) -> list[Floats]:
        """Another bead each time."""
        sweep = self.state.counts[sweeps.SWEEP]
        beads = self.state.beads
        return [beads[sweep * 7919 % len(beads)]] if sweep >= self.rules.equilibration else []

    def progress(self) -> tuple[float, float]:
        return int(self.state.counts[sweeps.SWEEP]), self._sweeps

    def is_finished(self) -> bool:
        return bool(self.state.counts[sweeps.SWEEP] >= self._sweeps)

    def request(self) -> Request:
        if math.isnan(self.state.energies[0]):
            return Request(self.state.beads[:1], self.rules.is_virial)
        trial = sweeps.propose(self.rules, self.state)
        slots = (trial.first + np.arange(len(trial.beads))) % len(self.state.beads)
        return Request(trial.beads, self.rules.is_virial, slots=slots.tolist())

    def step(self, results: Results) -> None:
        if math.isnan(self.state.energies[0]):
            self.state.energies[:] = results.energies
            self.state.gradients[:] = results.gradients if self.rules.is_virial else 0.0
            return
        trial = sweeps.propose(self.rules, self.state)
        sweeps.settle(self.rules, self.state, trial, results.energies, results.gradients)

    def steps(self, potential: Potential, count: int) -> int:
        evaluations = sweeps.steps(self.rules, self.state, potential, count, self._sweeps)
        if not np.isfinite(self.state.energies).all():
            raise RunError("the energy of a bead is not a finite number")
        return evaluations
