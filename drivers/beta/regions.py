"""A run's samples by where they lie: in which conformer, and how far from the wall."""

from typing import NamedTuple

import numpy as np

from drivers.common.conformers.jumps import Jumps
from drivers.common.rings.polymer import RingPolymer
from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.statistics.estimates import Estimate, Samples
from drivers.common.structure.coordinates import margin
from farm.basics.arrays import Floats, Integers

NEARER_WALL = 5  # times its width: how far a wall is moved in, to see what it does


class ByRegion(NamedTuple):
    """Each has an entry for each of the family's conformers, and a last for the nearer wall."""

    shares: Estimate
    kinetic: Estimate  # the mean kinetic energy there, less that of the whole run

    @property
    def visits(self) -> Floats:
        """The independent samples in each, which are many if the run never leaves it."""
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num((self.shares.value / self.shares.error) ** 2))


def empty_sums(conformers: int) -> Blocks:
    """The columns are the weight, the samples in each region, and their kinetic energies."""
    return Blocks.empty(0, 2 * (conformers + 1), 128)


def add_latest_batch(
    sums: Blocks, polymer: RingPolymer, atoms: Integers, jumps: Jumps | None
) -> None:
    ring = polymer.ring
    log = polymer.state.control_variates.log
    centroids = log.paths.mean(axis=1)
    conformers = jumps.conformers_of(centroids) if jumps else np.zeros(len(centroids), np.int64)
    weight = len(ring.masses.values)
    for step, x, conformer, row in zip(
        log.steps, centroids, conformers, polymer.latest_batch, strict=True
    ):
        if step >= ring.equilibration:
            is_in = np.zeros(sums.sums.shape[1] // 2)
            is_in[conformer] = 1.0
            is_in[-1] = margin(ring.wall, x) > NEARER_WALL * ring.wall_width
            kinetic = row[weight + 1 + atoms].mean()
            add_sample(sums, np.concatenate([[0.0], is_in, is_in * kinetic]), row[weight])


def by_region(sums: Blocks) -> ByRegion | None:
    """None until there are samples."""
    samples = Samples([sums])
    regions = sums.sums.shape[1] // 2

    def kinetic(means: Floats) -> Floats:
        shares, energies = means[:, 1 : 1 + regions], means[:, 1 + regions :]
        return np.asarray(energies / shares - energies[:, :-1].sum(axis=1, keepdims=True))

    if samples.count < 2:
        return None
    shares = samples.estimate(lambda means: means[:, 1 : 1 + regions])
    return ByRegion(shares, samples.estimate(kinetic))
