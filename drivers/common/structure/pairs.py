"""Distributions of the distances between atoms, by pair of elements. In a cell, to the nearest
image.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from drivers.common.statistics.blocks import Blocks, blocks_each, next_row
from drivers.common.statistics.equilibration import without_start
from drivers.common.statistics.estimates import Samples
from drivers.common.structure.coordinates import nearest_distance
from farm.basics.arrays import Floats, Integers
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM
from farm.kernels.compiled import kernel
from farm.report.plots import Figure, panels
from farm.runs.stored import Stored

BIN, BINS = 0.01, 800  # angstrom


class Pairs(NamedTuple):
    """The pairs to count: two atoms, and the index of their pair of elements."""

    table: Integers
    kinds: int

    @classmethod
    def of(cls, system: System) -> "Pairs":
        names = pair_names(system)
        rows = [
            (i, j, names.index(_name(system, i, j)))
            for i in range(len(system.symbols) if names else 0)
            for j in range(i)
        ]
        return cls(np.array(rows, dtype=np.int64).reshape(-1, 3), len(names))

    def histogram(self, walkers: int) -> Blocks:
        """For one of so many walkers."""
        return Blocks.empty(self.kinds * BINS, blocks=blocks_each(walkers, 16))


def _name(system: System, i: int, j: int) -> str:
    return "-".join(sorted((system.symbols[i], system.symbols[j]), key=lambda s: (s == "H", s)))


def pair_names(system: System) -> list[str]:
    atoms = range(0 if system.is_model else len(system.symbols))
    names = {_name(system, i, j) for i in atoms for j in range(i)}
    return sorted(names, key=lambda name: (name.split("-").count("H"), name))


@kernel
def count_pairs(table: Integers, lattice: Floats, x: Floats, counts: Floats, weight: float) -> None:
    for pair in range(len(table)):
        where = nearest_distance(lattice, x, table[pair, 0], table[pair, 1]) / (BIN * ANGSTROM)
        if where < BINS:
            counts[table[pair, 2] * BINS + int(where)] += weight


@kernel
def count_path(table: Integers, lattice: Floats, path: Floats, histogram: Blocks) -> None:
    """One sample: all the beads of a path."""
    if histogram.sums.size:
        counts = histogram.sums[next_row(histogram.sums, histogram.counts)]
        for bead in range(len(path)):
            count_pairs(table, lattice, path[bead], counts, 1 / len(path))


def pair_data(system: System, mean: Floats, error: Floats) -> dict[str, Any]:
    """For data.h5: the probability density of one pair's distance, per angstrom."""
    names = pair_names(system)
    pairs = np.bincount(Pairs.of(system).table[:, 2])[:, None] * BIN
    density, band = (array.reshape(len(names), BINS) / pairs for array in (mean, error))
    curves = {name: {"density": density[i], "error": band[i]} for i, name in enumerate(names)}
    return {"pairs": {"r": BIN * (np.arange(BINS) + 0.5), **curves}}


def pooled_pair_data(
    system: System, histograms: Sequence[Blocks], left_out: float = 0.0
) -> dict[str, Any]:
    """`left_out` is the share of each walker's samples that was its equilibration."""
    samples = Samples(without_start(blocks, left_out) for blocks in histograms if blocks.sums.size)
    return pair_data(system, *samples.estimate()[:2]) if samples.count else {}


def pair_figures(runs: Sequence[Stored]) -> Iterator[tuple[str, Figure]]:
    runs = [run for run in runs if "pairs" in run.data]
    if not runs:
        return
    names = [name for name in runs[0].data["pairs"] if name != "r"]
    figure, axes = panels(len(names))
    for name, panel in zip(names, axes, strict=True):
        ends = []
        heights = []
        for index, run in enumerate(runs):
            if name in run.data["pairs"]:
                r = run.data["pairs"]["r"]
                curve = run.data["pairs"][name]
                density = curve["density"]
                error = np.nan_to_num(curve["error"])
                panel.plot(r, density, color=f"C{index}", label=run.folder.absolute().name)
                panel.fill_between(r, density - error, density + error, fc=f"C{index}", alpha=0.3)
                share = np.cumsum(density) / max(density.sum(), 1e-300)
                ends += list(np.interp([0.001, 0.995], share, r))
                heights.append(density.max())
        panel.set(xlabel=f"r({name}) (angstrom)", xlim=(min(ends) - 0.15, max(ends) + 0.15))
        # A needle from a cold classical run must not flatten the others.
        panel.set_ylim(0, 1.08 * min(max(heights), 3 * min(heights)) or None)
    axes[0].set_ylabel("probability density (1/angstrom)")
    if len(runs) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    yield "Pair distributions, with bands of one standard error.", figure
