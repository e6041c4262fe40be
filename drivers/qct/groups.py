"""The trajectories at each energy, and what a poorer surface shows of their surface's error."""

import itertools
from collections.abc import Sequence

import numpy as np

from drivers.common.statistics.estimates import pooled_mean
from drivers.qct import dynamics, rates
from drivers.qct.settings import QctSettings
from drivers.qct.walker import Trajectory
from farm.basics.arrays import Floats

RATE, REACTED, MEANS = range(3)  # the places of a group's values


class EnergyGroup:
    """The trajectories at one energy.

    Its `values` are the rate, the share that reacted, and the means of coordinates and actions.
    """

    @np.errstate(all="ignore")
    def __init__(self, settings: QctSettings, trajectories: Sequence[Trajectory]) -> None:
        self.states = [one.state for one in trajectories]
        self.sampled = [state for state in self.states if state.samples.counts[0]]
        self.fates = np.array([state.counts[dynamics.FATE] for state in self.states])
        self.times = settings.timestep * np.array([one.steps_made for one in trajectories])
        self.reacted = (self.fates == dynamics.REACTED) * 1.0
        self.counts = np.array([state.samples.counts[0] for state in self.states], dtype=float)
        self._sums = np.array([state.samples.sums.sum(axis=0) for state in self.states])
        usual = rates.slow_part(self.times, self.reacted, settings.duration)
        self.start = usual if settings.fit_from is None else settings.fit_from
        self.rate = rates.first_order(self.times, self.reacted, self.start)
        sound = np.sum(self.fates != dynamics.FAILED)
        share = self.reacted.sum() / sound
        wilson = np.sqrt(share * (1 - share) * sound + 0.25) / (sound + 1)  # never zero
        means, errors = pooled_mean(self._sums, self.counts)
        self.values = np.array([self.rate.value, share, *means])
        self.sampling_errors = np.array([self.rate.error, wilson, *errors])
        self.surface_errors = np.zeros(len(self.values))
        self.interval_ends, self.interval_rates = rates.by_interval(self.times, self.reacted)
        self.interval_errors = np.zeros(len(self.interval_ends))  # from the surface

    @property
    def errors(self) -> Floats:
        return np.asarray(np.hypot(self.sampling_errors, self.surface_errors))

    @np.errstate(all="ignore")
    def compare_with(self, poorer: "EnergyGroup") -> None:
        """The surface's error is what it changed from one of half the points, beyond chance.

        Both ran the same trajectories, which stay alike for a while, so they are compared in pairs.
        """

        def beyond_chance(*span: float) -> Floats:
            values, influences = self._ratios(*span)
            others, other_influences = poorer._ratios(*span)
            noise = np.sum((influences - other_influences) ** 2, axis=0)
            return np.asarray(np.sqrt(np.fmax((values - others) ** 2 - noise, 0)))

        self.surface_errors = beyond_chance(self.start)
        spans = itertools.pairwise([0, *self.interval_ends])
        self.interval_errors = np.array([beyond_chance(*span)[RATE] for span in spans])

    def _ratios(self, start: float, end: float = np.inf) -> tuple[Floats, Floats]:
        """Each value is a ratio of two sums. Returns those, and each trajectory's influence."""
        events = self.reacted * (start < self.times) * (self.times <= end)
        above = np.column_stack([events, self.reacted, self._sums])
        below = np.column_stack(
            [
                np.clip(self.times, start, end) - start,
                self.fates != dynamics.FAILED,
                np.broadcast_to(self.counts[:, None], self._sums.shape),
            ]
        )
        values = above.sum(axis=0) / below.sum(axis=0)
        return values, (above - values * below) / below.sum(axis=0)

    def running(self, samples: Floats) -> Floats:
        """The mean over all trajectories and the first so many samples."""
        blocks = [state.samples.sums for state in self.states]
        sizes = np.array([state.samples.counts[1] for state in self.states])
        # The last block of each trajectory may be partly filled, and the others are whole.
        lasts = np.maximum(self.counts - 1, 0).astype(int) // sizes
        filled = np.maximum(self.counts - lasts * sizes, 1)
        of_lasts = np.array([sums[last] for sums, last in zip(blocks, lasts, strict=True)])
        total = np.clip((samples[:, None] - lasts * sizes) / filled, 0, 1) @ of_lasts
        for size in np.unique(sizes):
            whole = np.zeros_like(blocks[0])
            for at in np.flatnonzero(sizes == size):
                whole[: lasts[at]] += blocks[at][: lasts[at]]
            total += np.clip(samples[:, None] / size - np.arange(len(whole)), 0, 1) @ whole
        return np.asarray(total / np.minimum.outer(samples, self.counts).sum(axis=1)[:, None])


def groups_of(
    settings: QctSettings, trajectories: Sequence[Trajectory], poorer: Sequence[EnergyGroup] = ()
) -> list[EnergyGroup]:
    """`poorer` has the same groups on a surface with half the points, if there is one."""
    count = max(1, len(settings.energy))
    groups = [EnergyGroup(settings, trajectories[first::count]) for first in range(count)]
    for group, other in zip(groups, poorer, strict=False):
        group.compare_with(other)
    return groups


@np.errstate(all="ignore")
def is_limited_by_the_surface(groups: Sequence[EnergyGroup], coordinates: int) -> bool:
    """Whether its error is the larger part: in the rates, or else in the coordinates' means."""
    has_rates = any(group.rate.events for group in groups)
    judged = [RATE] if has_rates else [*range(MEANS, MEANS + coordinates)]
    ratios = np.ravel([(group.surface_errors / group.sampling_errors)[judged] for group in groups])
    known = ratios[np.isfinite(ratios)]
    return bool(known @ known > len(known))
