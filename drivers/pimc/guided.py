"""Chains that move on a guide, and what the engine's evaluations make of some of their paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.common.guides.learner import evenly
from drivers.common.rings.correction import Correction, failure_warnings
from drivers.common.rings.reweighting import EXACT, PLAIN, Reweighting
from drivers.common.structure.pairs import BINS, Pairs, count_pairs, pair_data
from drivers.pimc import sweeps
from drivers.pimc.sweeps import Path, SweepSetup
from drivers.pimc.walker import PathChain
from farm.basics.arrays import Floats, Integers
from farm.chemistry.points import Points
from farm.chemistry.system import System
from farm.kernels.potential import Potential
from farm.runs.results import Analysis, Value
from farm.scheduling.requests import Results
from farm.scheduling.surfaces import Surface
from farm.scheduling.walkers import CompiledWalker

_MOST_KEPT = 128  # beads of a path
_FEWEST_CORRECTED, _STANDS_FOR = 8, 16  # beads


def corrected_beads(beads: int) -> int:
    """How many of a path's beads the engine evaluates. Each stands for its neighbours too."""
    return min(beads, _MOST_KEPT, max(_FEWEST_CORRECTED, beads // _STANDS_FOR))


def _round_the_ring(beads: Floats, count: int) -> Floats:
    return np.asarray(beads[np.arange(count) * len(beads) // count])


class SweepSnapshot(NamedTuple):
    sweep: int
    values: Floats  # its sample on the guide
    centroids: Floats
    beads: Floats  # evenly spaced ones


class _State(NamedTuple):
    path: Path
    stride: Integers  # the moves between snapshots
    snapshots: list[SweepSnapshot]


class KeepingPaths(CompiledWalker):
    """A chain that keeps evenly spaced paths: two to four times as many as are `wanted`.

    So enough are left even if half of the run turns out to be its equilibration.
    """

    def __init__(self, chain: PathChain, wanted: int) -> None:
        self.chain = chain
        self.snapshots: list[SweepSnapshot] = []
        self._most = 4 * wanted
        self._stride = np.ones(1, np.int64)

    @property
    def state(self) -> _State:
        return _State(self.chain.state, self._stride, self.snapshots)

    @state.setter
    def state(self, state: _State) -> None:
        self.chain.state, self._stride, self.snapshots = state

    def is_finished(self) -> bool:
        return self.chain.is_finished()

    def progress(self) -> tuple[float, float]:
        return self.chain.progress()

    def advance(self, potential: Potential, rounds: int) -> int:
        chain = self.chain
        stride = int(self._stride[0])
        path = chain.state
        if (to_equilibrate := chain.rules.equilibration - int(path.counts[sweeps.SWEEP])) > 0:
            return chain.advance(potential, min(rounds, to_equilibrate))
        evaluations = chain.advance(potential, min(rounds, stride - chain.rounds % stride))
        if chain.rounds % stride == 0:
            beads = _round_the_ring(path.beads, min(len(path.beads), _MOST_KEPT))
            sweep = int(path.counts[sweeps.SWEEP])
            values = sweeps.measure(chain.rules, path)
            self.snapshots.append(SweepSnapshot(sweep, values, path.centroids.copy(), beads))
            if len(self.snapshots) >= self._most:
                self.snapshots = self.snapshots[1::2]
                self._stride = 2 * self._stride
        return evaluations


class PathCorrection(Correction):
    """Of at most `count` paths, none from the share of each chain that is `left_out`."""

    def __init__(
        self, rules: SweepSetup, keepers: Sequence[KeepingPaths], left_out: float, count: int
    ) -> None:
        super().__init__(1, sweeps.COORDINATES + rules.coordinates.outputs + 2)
        self.needs_gradients = rules.is_virial
        self._rules = rules
        self._beads = len(keepers[0].chain.state.beads)
        self._is_partial = corrected_beads(self._beads) < self._beads
        first = left_out * keepers[0].chain.progress()[1]
        kept = [one for keeper in keepers for one in keeper.snapshots if one.sweep >= first]
        self.snapshots = [kept[int(at)] for at in evenly(np.arange(len(kept), dtype=float), count)]

    def _paths_so_far(self) -> int:
        return len(self.snapshots)

    def geometries(self, path: int) -> Floats:
        return _round_the_ring(self.snapshots[path].beads, corrected_beads(self._beads))

    def _rows_of(self, path: int, excess: Results) -> Floats:
        """Each row ends in its log weight, which stands twice since there is no fourth order."""
        snapshot = self.snapshots[path]
        rows = np.zeros(self.state.shape[1:])
        rows[0, :, :-2] = snapshot.values
        on_engine = rows[0, 1]
        on_engine[sweeps.POTENTIAL] += excess.energies.mean()
        on_engine[-2:] = -self._rules.moves.beta * excess.energies.mean()
        if self.needs_gradients:
            arms = self.geometries(path) - snapshot.centroids
            on_engine[sweeps.KINETIC] += np.sum(arms * excess.gradients) / (2 * len(arms))
        return rows

    def first_beads(self, engine: Surface) -> Points:
        """One of each path, with the engine's results, which are in the cache."""
        positions = [self.geometries(int(path))[0] for path in np.flatnonzero(self.is_answered)]
        found = engine.evaluate(np.array(positions), gradients=self.needs_gradients)
        gradients = found.gradients if self.needs_gradients else np.nan * np.array(positions)
        return Points(np.array(positions), found.energies, gradients)

    def reweighting(self, system: System) -> Reweighting:
        return Reweighting(0, [self.rows], system, PLAIN if self._is_partial else EXACT)

    def add_to(self, analysis: Analysis, system: System) -> None:
        """The guide's mismatch, any warnings, and the correction of the pair distributions."""
        reweighting = self.reweighting(system)
        analysis.results["guide_mismatch"] = Value(reweighting.mismatch, None, "kT")
        analysis.warnings += reweighting.warnings(self._is_partial)
        analysis.warnings += failure_warnings([self])
        if "pairs" in analysis.data:
            changes = pair_data(system, *self._change_of_histograms(system))["pairs"]
            for name in changes.keys() - {"r"}:
                curve = analysis.data["pairs"][name]
                curve["density"] = np.maximum(curve["density"] + changes[name]["density"], 0)
                curve["error"] = np.hypot(curve["error"], changes[name]["error"])

    def _change_of_histograms(self, system: System) -> tuple[Floats, Floats]:
        pairs = Pairs.of(system)
        histograms = np.zeros((len(self.snapshots), pairs.kinds * BINS))
        for snapshot, counts in zip(self.snapshots, histograms, strict=True):
            for x in snapshot.beads:
                count_pairs(pairs.table, system.lattice, x, counts, 1 / len(snapshot.beads))
        on_both = histograms[self.is_answered, None, None].repeat(2, axis=2)
        rows = np.concatenate([on_both, self.rows[..., -2:]], axis=3)
        return Reweighting(0, [rows], system).correction(lambda means: means)
