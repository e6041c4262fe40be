"""Each atom's kinetic energy at second and fourth order, with control variates against its noise.

The results and the key that belong to these estimators have "quiet" in their names.
Each is the estimator of local.py less a sum of control variates. Their coefficients are regressed
on earlier samples alone, so they add no bias.
"""

from typing import NamedTuple

import numpy as np

from drivers.common.rings.dynamics import Log, Ring, wall_energy
from drivers.common.rings.local import (
    Curvature,
    LocalHarmonic,
    fourth_order_gradients,
    fourth_order_shares,
)
from drivers.common.rings.pair_variates import Neighbourhoods, pair_variates
from drivers.common.statistics.blocks import Blocks, add_sample
from farm.basics.arrays import Floats, Integers
from farm.chemistry.system import System
from farm.chemistry.topology import Topology
from farm.chemistry.units import ANGSTROM
from farm.kernels.potential import Potential

MAX_ATOMS = 400
_EVERY_IN_A_CELL, _BATCH_IN_A_CELL = 8, 128  # steps
_BEADS_AT_ONCE = 512
_FADING = 4  # the power of the samples' number by which a regression's ridge falls
_GAS = 150 * ANGSTROM**3  # for each atom: with more room, a cell holds a gas and no crystal
_SCALES = 0.0, 0.8  # of the Hessian, in two more estimators whose differences are variates too


def has_one_hessian(system: System) -> bool:
    """Whether that of the start serves all paths, as in a crystal with no molecules that can turn.

    A Hessian for each path costs as the square of the atoms.
    """
    if system.cell is None or abs(np.linalg.det(system.cell)) > _GAS * len(system.symbols):
        return False
    return all(len(molecule) in (1, len(system.symbols)) for molecule in Topology(system).molecules)


def spacing_in_a_cell(system: System, beads: int) -> int:
    """The steps between samples, so that their Hessians take a quarter as long as those steps."""
    hessian = 0 if has_one_hessian(system) else system.positions.size
    return max(_EVERY_IN_A_CELL, 4 * hessian // beads)


class Regression(NamedTuple):
    """Of one atom's estimator on its control variates."""

    moments: Floats  # the weighted sums of the products of 1, the variates and the estimator
    coefficients: Floats

    def add(self, columns: Floats, weights: Floats) -> None:
        rows = np.column_stack([np.ones(len(columns)), columns])
        self.moments[:] += rows.T * weights @ rows

    def solve(self, samples: int) -> None:
        """A ridge keeps the coefficients small while there are few samples for each.

        It must fade quickly. The error from the time step depends on the coefficients, so a short
        run with a longer step shows that of a long run only if both have the same ones.
        """
        means = self.moments[0, 1:] / self.moments[0, 0]
        covariance = self.moments[1:, 1:] / self.moments[0, 0] - np.outer(means, means)
        sizes = np.sqrt(self.moments.diagonal()[1:-1] / self.moments[0, 0]) + 1e-100
        ridge = 1e-8 + (len(sizes) / samples) ** _FADING / 4
        matrix = covariance[:-1, :-1] / np.outer(sizes, sizes) + ridge * np.eye(len(sizes))
        self.coefficients[:] = np.linalg.solve(matrix, covariance[-1, :-1] / sizes) / sizes


class Sums(NamedTuple):
    """What a ring polymer keeps for these estimators."""

    log: Log  # the paths that wait for a full batch
    counts: Integers  # the samples in the regressions, now and when they were last solved
    regressions: list[list[Regression]]  # for second and fourth order, and for each atom
    samples: Blocks  # the atoms at second order, then the weight, then the atoms at fourth order

    @classmethod
    def empty(
        cls,
        shape: tuple[int, ...],
        pairs: Neighbourhoods | None,
        every: int,
        blocks: int,
        is_periodic: bool = False,
    ) -> "Sums":
        """`shape` is a path's. With no `pairs`, nothing is sampled."""
        if pairs is None:
            return cls(Log.empty(shape), np.zeros(2, np.int64), [], Blocks.empty(0, 0, 2))
        sizes = [len(_SCALES) + len(column) for column in pairs.columns]
        regressions = [
            [Regression(np.zeros((size + 2, size + 2)), np.zeros(size)) for size in sizes]
            for _ in (2, 4)
        ]
        most = _BATCH_IN_A_CELL // every if is_periodic else 64  # paths in a batch
        log = Log.empty(shape, max(1, min(most, _BEADS_AT_ONCE // shape[0])), every)
        return cls(
            log, np.zeros(2, np.int64), regressions, Blocks.empty(shape[1], shape[1], blocks)
        )

    def coefficients(self) -> list[list[Floats]]:
        """A copy of them as they stand, by order and by atom."""
        return [
            [regression.coefficients.copy() for regression in order] for order in self.regressions
        ]

    def learn(self, columns: list[list[Floats]], weights: list[Floats]) -> None:
        """Both are by order. The regressions are solved again whenever they have grown by 30%."""
        self.counts[0] += len(weights[0])
        if is_due := self.counts[0] >= max(64, 1.3 * self.counts[1]):
            self.counts[1] = self.counts[0]
        for regressions, by_atom, of_order in zip(self.regressions, columns, weights, strict=True):
            for regression, of_atom in zip(regressions, by_atom, strict=True):
                regression.add(of_atom, of_order)
                if is_due:
                    regression.solve(int(self.counts[0]))


def _wall_gradients(ring: Ring, paths: Floats) -> Floats:
    found = np.zeros((len(paths), 1, *paths.shape[2:]))
    for centroids, gradient in zip(paths.mean(axis=1), found, strict=True):
        if ring.wall.outputs:
            wall_energy(
                ring.wall, 1 / (ring.beta * ring.wall_width**2), centroids, gradient.ravel()
            )
    return found


class PathBatch:
    """A batch of paths on a compiled surface, with all that does not depend on the gradients."""

    def __init__(
        self, ring: Ring, pairs: Neighbourhoods, potential: Potential, paths: Floats
    ) -> None:
        self._ring = ring
        self._pairs = pairs
        self._paths = paths
        curvature = pairs.curvature or Curvature.at_centroids(ring, potential, paths)
        self.local = LocalHarmonic(ring, curvature, paths)
        self._wall = _wall_gradients(ring, paths)

    def columns(self, gradients: Floats, order: int) -> list[Floats]:
        """For each atom, its control variates and then its estimator, with a row for each path."""
        kinetic, *rest = self.local.kinetic(gradients, order, (1.0, *_SCALES))
        others = np.stack(rest - kinetic, axis=2)
        variates = pair_variates(self._ring, self._pairs, self._paths, gradients + self._wall)
        return [
            np.column_stack([others[:, atom], variates[:, chosen], kinetic[:, atom]])
            for atom, chosen in enumerate(self._pairs.columns)
        ]


def combined(columns: list[Floats], coefficients: list[Floats]) -> Floats:
    """The estimators less their control variates: (paths, atoms)."""
    pairs = zip(columns, coefficients, strict=True)
    return np.column_stack(
        [of_atom[:, -1] - (of_atom[:, :-1] * shares).sum(axis=1) for of_atom, shares in pairs]
    )


def add_batch(ring: Ring, pairs: Neighbourhoods, potential: Potential, sums: Sums) -> Floats:
    """Take in the paths of a full log. Those of the equilibration only teach the regressions.

    Returns a row for each path, in the columns of the samples, with the logarithm of its weight.
    """
    paths = sums.log.paths
    gradients = sums.log.gradients
    steps = sums.log.steps
    batch = PathBatch(ring, pairs, potential, paths)
    shares = fourth_order_shares(ring, gradients**2)
    second = batch.columns(gradients, 2)
    stiffening = fourth_order_gradients(ring, potential, paths, gradients, gradients)
    fourth = batch.columns(gradients + stiffening, 4)
    for atom, of_atom in enumerate(fourth):
        of_atom[:, -1] += shares[:, atom]
    log_weights = -ring.beta * shares.sum(axis=1)
    coefficients = sums.coefficients()
    rows = np.column_stack(
        [combined(second, coefficients[0]), log_weights, combined(fourth, coefficients[1])]
    )
    for step, row, log_weight in zip(steps, rows, log_weights, strict=True):
        if step >= ring.equilibration:
            add_sample(sums.samples, row, log_weight)
    if steps[0] >= ring.equilibration // 3:
        weights = np.exp(log_weights - log_weights.max())
        sums.learn([second, fourth], [np.ones(len(paths)), weights / weights.mean()])
    return rows


def kinetic_energies(means: Floats) -> Floats:
    """From the means of the samples' columns: (rows, second and fourth order, atoms)."""
    atoms = means.shape[1] // 2
    return np.stack([means[:, :atoms], means[:, -atoms:]], axis=1)
